import math
import statistics
from dataclasses import astuple

import pytest
import torch

from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.envs import Box, Env, LinearQuadratic, Portfolio, Reals
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.evaluation import scoring
from ctrsq.evaluation.control import Control
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import default_paths, score_policies
from ctrsq.models import ValueFunction
from ctrsq.models.base import Valuation
from ctrsq.references import Reference, find_reference
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.risk import CVaR, Exponential, Linear, Log, MeanVariance, Power

MIXES = {"even": constant(torch.tensor([0.5, 0.5])), "bold": constant(torch.tensor([0.0, 1.0]))}


class Skewed(Portfolio):
    symmetric_noise = False

    def draw_noise(self, out, generator):
        return out.exponential_(generator=generator).sub_(1)


@pytest.mark.parametrize("risk", [MeanVariance(4.0), CVaR(0.2), Power(3.0)], ids=repr)
@pytest.mark.parametrize("kind", [Portfolio, Skewed])
def test_standard_errors_match_the_scatter_over_seeds(kind, risk):
    env = kind(steps=2, x0=3.0)
    runs = [score_policies(env, risk, MIXES, paths=400, seed=seed) for seed in range(60)]
    own = [(run["even"].objective, run["even"].objective_se) for run in runs]
    means = [(run["even"].mean, run["even"].mean_se) for run in runs]
    paired = [run["bold"].minus(run["even"]) for run in runs]
    for results in (own, means, paired):
        values, errors = zip(*results, strict=True)
        assert statistics.stdev(values) == pytest.approx(statistics.mean(errors), rel=0.3)


class Guess(ValueFunction):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, state):
        return Valuation(self.function(state.x[..., 0]))


GUESSES = {
    "good": Guess(lambda x: x - (x - 1.2) ** 2),
    "poor": Guess(lambda x: (9 * x).sin() + 5 * x**3),
    "wild": Guess(lambda x: torch.where(x > 1.3, math.nan, 1 / (x - 1.01))),
}


@pytest.mark.parametrize("guess", GUESSES)
@pytest.mark.parametrize("kind", [Portfolio, Skewed])
def test_intervals_cover_whatever_the_control_variate(kind, guess):
    env, risk, control = kind(steps=4), MeanVariance(2.0), Control(GUESSES[guess])
    mean, square = 1.05**4, (1.05**2 + (0.05**2 + 0.06**2) / 4) ** 4  # of the even mix
    runs = [
        score_policies(env, risk, {"": MIXES["even"]}, paths=1000, seed=seed, control=control)[""]
        for seed in range(100)
    ]
    misses = torch.tensor([(r.objective - mean + square - mean**2) / r.objective_se for r in runs])
    assert (misses.abs() < 2).sum() >= 88 and misses.mean().abs() < 0.4
    plain = score_policies(env, risk, MIXES, paths=1000, seed=99)["even"]
    assert runs[-1].objective_se <= plain.objective_se * (0.7 if guess == "good" else 1.001)
    assert runs[-1].outcomes.equal(plain.outcomes)


def test_a_control_variate_cannot_explain_a_disaster_away():
    class Cliff(Portfolio):
        def terminal_reward(self, x):
            return x[:, 0] - 1e6 * (x[:, 0] == x[:, 0].min())

    control = Control(Guess(lambda x: x - 1e3 * (x == x.min())))
    score = score_policies(Cliff(steps=1), Linear(), MIXES, paths=1000, control=control)["even"]
    assert score.objective < -900 and score.worst_path == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("risk", [CVaR(), Exponential(2.0), Log()], ids=repr)
def test_a_score_is_the_measure_of_its_outcomes(risk):
    score = score_policies(Portfolio(steps=2), risk, MIXES, paths=9001)["bold"]
    outcomes = score.outcomes
    expected = (risk.value(outcomes).item(), outcomes.mean().item(), outcomes.std().item())
    assert (score.objective, score.mean, score.std) == pytest.approx(expected, rel=1e-9)
    se = risk.influence(outcomes).std() / math.sqrt(9001)
    assert score.objective_se == pytest.approx(float(se), rel=1e-6)


def test_streaming_keeps_a_bounded_sample_and_barely_moves_the_score(monkeypatch):
    def score():
        return score_policies(Portfolio(steps=1), CVaR(), MIXES, paths=300_000)["even"]

    streamed = score()
    monkeypatch.setattr(scoring, "_HEAD_CHUNKS", 100)
    assert 0 < score().objective - streamed.objective < 5e-5 * streamed.std
    assert (streamed.paths, len(streamed.outcomes)) == (300_000, 20_000)


def test_policies_share_their_noise_and_seeds_do_not():
    twins = dict.fromkeys("ab", MIXES["even"])
    first, second = (
        score_policies(Portfolio(steps=2), CVaR(), twins, paths=100, seed=seed) for seed in (0, 1)
    )
    assert first["a"].minus(first["b"]) == pytest.approx((0, 0), abs=1e-8)
    assert first["a"].objective != second["a"].objective


def test_one_path_gives_no_nan():
    with pytest.warns(CtrsqWarning, match="One path"):
        score = score_policies(Portfolio(steps=2), MeanVariance(), MIXES, paths=1)["even"]
    assert all(map(math.isfinite, astuple(score)[1:8]))


@pytest.mark.parametrize(
    ("weight", "risk", "message"),
    [(math.nan, Linear(), "'wild' gives NaN"), (50.0, Log(), "'wild'.*positive outcomes")],
)
def test_bad_outcomes_name_the_policy(weight, risk, message):
    actors = {"wild": constant(torch.tensor([weight, 1 - weight]))}
    with pytest.raises(CtrsqError, match=message):
        score_policies(Portfolio(steps=2), risk, actors, paths=100)


def test_longer_problems_get_fewer_paths():
    counts = [default_paths(Portfolio(steps=steps)) for steps in (50, 1000, 100_000)]
    assert counts[0] > counts[1] > counts[2] >= 256


@pytest.mark.parametrize("name", [name for name, row in PROBLEMS.items() if row.best_constant])
def test_best_constant_mixes(name):
    problem = PROBLEMS[name]
    env, risk = problem.env(), problem.risk()
    actor = constant(best_constant(env, risk))
    shortfall, _ = measure_gap(env, risk, actor, Reference(problem.best_constant, 0, actor, ""))
    assert abs(shortfall) < 1.5e-4


def test_the_best_of_many_limited_weights_is_mertons():
    mu, sigma = torch.linspace(0.05, 0.12, 10), torch.linspace(0.15, 0.35, 10)
    env, risk = Portfolio(mu, sigma, 0.3, 0.02, 0.0, 0.2, steps=10), Power(3.0)
    weights = best_constant(env, risk)
    assert 0 <= weights.min() <= weights.max() <= 0.2
    assert float(weights.sum()) == pytest.approx(1)
    gap, _ = measure_gap(env, risk, constant(weights), find_reference(env, risk))
    assert -1e-6 < gap < 5e-5


def test_an_unlimited_action_is_found_in_any_units():
    small, large = (
        best_constant(LinearQuadratic(x0=unit, sigma=unit / 2, steps=5), Linear())
        for unit in (1.0, 1e4)
    )
    assert float(large / small) == pytest.approx(1e4, rel=1e-3)


class Opaque(Env):
    """Its reward hides from autograd, wholly or in part, and is best at 0.3 throughout."""

    def drift(self, t, x, a):
        return torch.zeros_like(x)

    def diffusion(self, t, x, a):
        return torch.ones_like(x)[:, :, None]

    def reward(self, t, x, a):
        return -((self.hide(a) - 0.3) ** 2).sum(1)


@pytest.mark.parametrize("actions", [Reals(4), Box([-1.0] * 2, [1.0] * 2)], ids=repr)
@pytest.mark.parametrize("hide", [lambda a: torch.tensor(a.numpy()), lambda a: a.detach() + 0 * a])
def test_an_env_without_gradients_is_still_searched(hide, actions):
    env = Opaque([0.0], 1.0, steps=2, actions=actions)
    env.hide = hide
    assert (best_constant(env, Linear()) - 0.3).abs().max() < 0.01


def test_a_stiff_system_has_the_right_best_constant_action(monkeypatch):
    monkeypatch.setattr("ctrsq.references.best_constant._PATHS", 256)
    env = LinearQuadratic(growth=-150, gain=50, sigma=5, steps=400)
    assert best_constant(env, MeanVariance()).item() == pytest.approx(0, abs=0.01)
