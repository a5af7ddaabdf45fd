"""Run folders of every released format still open, act as they did, and can be trained further."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import ctrsq
from ctrsq.models import MLP, Generic

pytestmark = pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")

STORED = Path(__file__).parent / "data" / "runs"  # never regenerate these; add a folder a format
WEALTH = [[0.8], [1.0], [1.3]]
JOBS = {
    "structured": (ctrsq.Portfolio(steps=4), ctrsq.MeanVariance(), "structured"),
    "mlp": (ctrsq.Portfolio(min_weight=-3, steps=4), ctrsq.CVaR(0.2), MLP(width=4)),
    "generic": (ctrsq.Portfolio(min_weight=0, steps=4), ctrsq.Power(), Generic(width=4)),
}


@pytest.mark.parametrize("name", JOBS)
def test_format_1(name, tmp_path):
    run = shutil.copytree(STORED / "format-1" / name, tmp_path / name)
    expected = json.loads((run / "expected.json").read_text())
    actions = ctrsq.load(run).act(0.5, WEALTH)
    torch.testing.assert_close(actions, actions.new_tensor(expected["actions"]), atol=0.01, rtol=0)
    assert ctrsq.replan(run, 0.5, [1.1]).value == pytest.approx(expected["replanned"], abs=1e-4)

    env, risk, model = JOBS[name]
    longer = ctrsq.Settings(iterations=5)
    result = ctrsq.train(env, risk, model=model, trainer=longer, eval_paths=256, resume=run)
    assert result.summary["iterations"] == 5
