import json
from dataclasses import replace

import numpy as np
import pytest

from ctrsq.envs import Hedging, Limits, LinearQuadratic, Portfolio, Retirement
from ctrsq.errors import CtrsqError
from ctrsq.learning import Learner, Settings
from ctrsq.models import export
from ctrsq.risk import CVaR, Exponential, MeanVariance

LIMITED = Portfolio(cash_rate=0.02, min_weight=0.05, max_weight=0.6, steps=4)
GROUPED = Portfolio(
    cash_rate=0.02,
    min_weight=0,
    max_weight={"risky": 0.9},
    groups={"risky": ["asset 1", "asset 2"]},
    steps=4,
)
CASES = {
    "structured": (Portfolio(steps=4), MeanVariance(), "structured", "float32"),
    "limited": (LIMITED, CVaR(), "mlp", "float32"),
    "grouped": (GROUPED, CVaR(), "mlp", "float32"),
    "generic": (Portfolio(min_weight=0, steps=4), MeanVariance(8.0), "generic", "float32"),
    "retirement": (Retirement(1, 1, 0.3, 0.9, saving_years=1), CVaR(), "mlp", "float32"),
    "discounted": (LinearQuadratic(steps=4), MeanVariance(), "mlp", "float64"),
}


def trained(env, risk, model, dtype):
    learner = Learner(env, risk, model, settings=Settings(dtype=dtype, paths=32))
    learner.step()
    learner.step()
    return learner.policy()


@pytest.mark.parametrize("case", CASES)
def test_onnxruntime_gives_the_same_actions(case, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    policy, file = trained(*CASES[case]), tmp_path / "policy.onnx"
    export.export_onnx(policy, file)
    session, actions = runtime.InferenceSession(file), policy.problem.actions
    generator = np.random.default_rng(0)
    for rows in (1, 7, 300):
        t = generator.uniform(0, policy.problem.horizon, rows).astype("f")
        x = generator.uniform(0.2, 3, (rows, len(policy.problem.x0))).astype("f")
        y = generator.normal(0, 0.3, rows).astype("f")
        (action,) = session.run(["action"], {"t": t, "x": x, "y": y})
        assert action == pytest.approx(policy.act(t, x, y).numpy(), rel=1e-4, abs=1e-5)
        assert ((action >= np.array(actions.low)) & (action <= np.array(actions.high))).all()
    assert action.std(0).max() > 1e-3  # a constant would hide a lost input
    assert json.loads(session.get_modelmeta().custom_metadata_map["ctrsq"])["format_version"] == 1
    assert b"site-packages" not in file.read_bytes()


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(export, "find_spec", lambda name: None)
    with pytest.raises(CtrsqError, match=r"ctrsq\[onnx\]"):
        export.export_onnx(trained(*CASES["structured"]), tmp_path / "policy.onnx")


def test_the_graph_keeps_a_held_level_and_limits_that_move_with_the_state(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    env = Hedging(cost=0.02, steps=4)
    limits = Limits(high=[0.2], high_slope=[[0.0, 1.0, 0.0]])  # buy 0.2 a step at most
    env.schema = replace(env.schema, limits=limits)
    learner = Learner(env, Exponential(1.0), settings=Settings(paths=32))
    learner.q.net.output.matrix.detach()[4, -1] = 1.2  # a no-trade band, without training
    export.export_onnx(learner.policy(), tmp_path / "policy.onnx")
    x = np.stack([np.full(50, 100), np.linspace(-0.5, 1, 50), np.zeros(50)], 1).astype(np.float32)
    t = np.full(50, env.horizon / 2, dtype=np.float32)
    session = runtime.InferenceSession(tmp_path / "policy.onnx")
    (actions,) = session.run(None, {"t": t, "x": x, "y": 0 * t})
    np.testing.assert_allclose(actions, learner.policy().act(t, x), atol=1e-4)
    assert actions[0, 0] == pytest.approx(-0.3) and (actions[:, 0] == x[:, 1]).any()
