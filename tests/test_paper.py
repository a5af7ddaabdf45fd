"""Algorithm 2 as printed, the paper's figures, and its two stray parameters."""

import json
import math

import pytest
import torch

import ctrsq
from ctrsq.cli.main import main
from ctrsq.learning import Diverged
from ctrsq.paper.algorithm import PaperLearner, ascend, play
from ctrsq.paper.identification import NAMES, Equations, functions, optimum
from ctrsq.references.mean_variance import exact_objective
from ctrsq.rollout import Simulator, State

pytestmark = [
    pytest.mark.filterwarnings("ignore:The run has not converged"),
    pytest.mark.usefixtures("short_reports"),
]

MV = ctrsq.MeanVariance()
BEST = optimum(ctrsq.Portfolio())


def paper_learner(steps=10, env=None, model="auto", **settings):
    env = env or ctrsq.Portfolio(steps=steps)
    return PaperLearner(env, MV, model, settings=ctrsq.PaperSettings(**settings))


def test_the_optimum_is_the_one_that_the_paper_prints():
    printed = [0.1910, 0.0030, 0.2049, 0.5902, -4.0984, 0.0244, -0.2189, -0.0220]
    assert BEST.tolist() == pytest.approx(printed, abs=5e-5)


def test_an_update_is_the_printed_sums_times_the_two_rates():
    env = ctrsq.Portfolio(steps=5)
    value, q = functions(env, MV, 1.1 * BEST)
    steps = play(Simulator(env, dtype=torch.float64), q, BEST.new_tensor([0.05]))
    assert not steps.states.net_reward.any()
    theta, psi = value.theta.detach().clone(), q.psi.detach().clone()
    for k in range(5):
        now, later = steps.states.at(k), steps.successors.at((0, k))
        j, rate = value(now).value, q(now)(steps.actions[k])
        delta = (value(later).value - j - rate * 0.2).item()
        theta += 0.3 * delta * torch.autograd.grad(j, value.theta)[0]
        psi += 0.02 * delta * torch.autograd.grad(rate, q.psi)[0]
    ascend(value, q, steps, (0.3, 0.02))
    assert torch.allclose(value.theta, theta, atol=1e-12) and torch.allclose(q.psi, psi, atol=1e-12)
    assert (torch.cat([theta, psi])[:, 0] != 1.1 * BEST).all()


def test_runs_side_by_side_do_not_affect_each_other():
    env = ctrsq.Portfolio(steps=5)
    both, alone = functions(env, MV, torch.stack([BEST, 2 * BEST], 1)), functions(env, MV, BEST)
    steps = play(Simulator(env, dtype=torch.float64), both[1], BEST.new_tensor([0.05, 0.5]))
    ascend(*both, steps, (0.3, 0.02))
    ascend(*alone, steps.episodes(slice(1)), (0.3, 0.02))
    assert torch.allclose(both[1].psi[:, :1], alone[1].psi, atol=1e-14)


def test_actions_have_the_density_exp_q_over_tau_b1():
    _, q = functions(ctrsq.Portfolio(), MV, BEST)
    values = q(State.start(torch.full((20_000, 1), 1.3, dtype=torch.float64)))
    actions = values.sample(torch.tensor(0.05), torch.Generator().manual_seed(0))
    assert values(actions).mean().item() == pytest.approx(-0.05 / 2, rel=0.04)


def test_from_the_optimum_algorithm_1_gives_the_papers_value_and_policy():
    start = dict(zip(NAMES, BEST.tolist(), strict=True))
    learner = paper_learner(start=start, value_rate=0, q_rate=0)
    learner.step()
    assert learner.plan == pytest.approx((1.713238, 1.457445), abs=1e-4)
    objective = exact_objective(ctrsq.Portfolio(), MV, learner.policy())
    assert objective == pytest.approx(1.457364, abs=1e-5)


def test_from_cold_it_learns_the_first_parameter_but_hardly_moves_the_policy():
    learner = paper_learner(iterations=150, temperature=0.05, q_rate=0.001)
    while not learner.done:
        learner.step()
    assert learner.episodes == 150
    assert learner.parameters()["P_x"] > 0.015 and abs(learner.parameters()["a1"]) < 0.05


def test_the_two_schedules_are_separate():
    settings = ctrsq.PaperSettings(value_rate=1, value_decay=1, q_rate=2, q_decay=0.5, delay=10)
    assert settings.rates(30) == pytest.approx((1 / 4, 1))


def test_a_run_resumes_bit_for_bit_and_loads(tmp_path):
    def train(iterations, **where):
        trainer = ctrsq.PaperSettings(iterations=iterations)
        return ctrsq.train(ctrsq.Portfolio(steps=5), MV, trainer=trainer, eval_paths=256, **where)

    train(3, run_dir=tmp_path)
    resumed, whole = train(6, resume=tmp_path), train(6)
    assert resumed.summary["parameters"] == whole.summary["parameters"]
    assert torch.equal(ctrsq.load(tmp_path).act(0.3, [[1.2]]), whole.policy.act(0.3, [[1.2]]))


def test_a_network_trains_too_with_a_warning_about_the_budget():
    with pytest.warns(ctrsq.CtrsqWarning, match="b₀ = 0"):
        learner = paper_learner(model="mlp", value_rate=1e-3)
    before = learner.policy().act(0, [[1.0]])
    assert math.isfinite(learner.step()["value"])
    assert not torch.equal(learner.policy().act(0, [[1.0]]), before)


def test_too_large_a_rate_is_a_clear_stop():
    learner = paper_learner(q_rate=1e3)
    with pytest.raises(Diverged, match="q_rate"):
        for _ in range(100):
            learner.step()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"a2": 1}}, "trainer.start"),
        ({"start": {"sv": -1}}, "sv must be positive"),
        ({"start": {"a1": 1}, "model": "mlp"}, "structured only"),
        ({"temperature": 0}, "temperature"),
        ({"env": ctrsq.Portfolio(cash_rate=0.0, steps=5)}, "two holdings"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        paper_learner(**arguments)


def test_each_temporal_difference_crosses_zero_from_above():
    equations = Equations(ctrsq.Portfolio(steps=200), MV, 0.05, 0.0, paths=200, seed=0)
    offsets = (0.2 * BEST.abs()).clamp(min=0.01)[:, None] * torch.tensor([-1, 1])
    below, above = equations.along_axes(offsets).mean(-1).T
    assert (below > 0).all() and (above < 0).all()


@pytest.mark.parametrize("temperature", [0.005, 0.5])
def test_the_strays_are_weakly_identified_and_not_biased_by_the_temperature(temperature):
    found = Equations(ctrsq.Portfolio(steps=200), MV, temperature, 0.0, 400, seed=0).identify()
    assert found.shift[-2:].abs().max() < 0.002
    assert found.error(c2e=1) > 0.05
    assert found.error(c1e=1, c2e=1) > 2 * found.error(c1e=1, c2e=-1)


def test_reproduce_writes_the_figures_and_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("ctrsq.paper.experiment.SEEDS", 1)
    sizes = ["steps=10", "episodes=5", "paths=1000"]
    assert main(["reproduce", *sizes, f"hydra.run.dir={tmp_path}"]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 4
    assert "1.4365" in (tmp_path / "report.html").read_text(encoding="utf-8")
    exact = json.loads((tmp_path / "summary.json").read_text())["exact_objectives"]
    assert exact["baseline"] + 0.2 < exact["learned"] <= exact["optimum"]
