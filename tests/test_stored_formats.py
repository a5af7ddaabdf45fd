"""Run folders of every released format still open, act as they did, and can be trained further."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import ctrsq
from ctrsq.models import MLP, Generic

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("short_reports"),
]

STORED = Path(__file__).parent / "data" / "runs"  # never regenerate these; add a folder a format
WEALTH = [[0.8], [1.0], [1.3]]
JOBS = {
    "structured": (ctrsq.Portfolio(steps=4), ctrsq.MeanVariance(), "structured"),
    "mlp": (ctrsq.Portfolio(min_weight=-3, steps=4), ctrsq.CVaR(0.2), MLP(width=4)),
    "generic": (ctrsq.Portfolio(min_weight=0, steps=4), ctrsq.Power(), Generic(width=4)),
}
HEDGER = (ctrsq.Hedging(cost=0.01, steps=4), ctrsq.CVaR(0.2), MLP(width=4))
HEDGER_STATES = [[97.0, 0.9, 0.0], [100.0, 0.5, 0.5], [103.0, 0.1, -1.0]]


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, name) for name in JOBS] + [(each, name) for each in (2, 3) for name in (*JOBS, "hedger")],
)
def test_a_stored_run(version, name, tmp_path):
    run = shutil.copytree(STORED / f"format-{version}" / name, tmp_path / name)
    env, risk, model = JOBS.get(name, HEDGER)
    states, start = (WEALTH, [1.1]) if name in JOBS else (HEDGER_STATES, HEDGER_STATES[1])
    expected, t = json.loads((run / "expected.json").read_text()), env.horizon / 2
    actions = ctrsq.load(run).act(t, states)
    exact = 0.01 if name == "generic" else 1e-4  # its action is a node of a grid
    torch.testing.assert_close(actions, actions.new_tensor(expected["actions"]), atol=exact, rtol=0)
    assert ctrsq.replan(run, t, start).value == pytest.approx(expected["replanned"], abs=1e-4)

    for iterations in (5, 6):  # the second resumes what the first has stored
        longer = ctrsq.Settings(iterations=iterations)
        result = ctrsq.train(env, risk, model=model, trainer=longer, eval_paths=256, resume=run)
        assert result.summary["iterations"] == iterations
    assert ctrsq.load(run).act(t, states).equal(result.policy.act(t, states))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_on_a_log_keeps_to_the_direct_route(version, tmp_path, no_reports):
    run = shutil.copytree(STORED / f"format-{version}" / "logged", tmp_path / "run")
    actions = ctrsq.load(run).act(0.5, WEALTH)
    expected = json.loads((run / "expected.json").read_text())["actions"]
    torch.testing.assert_close(actions, actions.new_tensor(expected), atol=1e-4, rtol=0)
    env, given = ctrsq.LinearQuadratic(steps=2), {"data": STORED / "log.csv", "eval_paths": 64}
    for iterations in (4, 5):
        longer = ctrsq.Settings(iterations=iterations, paths=32)
        result = ctrsq.train(
            env, ctrsq.Linear(), model=MLP(width=4), trainer=longer, resume=run, **given
        )
        assert (result.summary["iterations"], result.summary["log"]["route"]) == (
            iterations,
            "direct",
        )
