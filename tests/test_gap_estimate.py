"""The gap estimate against gaps that are known, and the verdict that rests on it."""

import math
from dataclasses import replace

import pytest
import torch

import ctrsq
from ctrsq.benchmarks.problems.hard import storage
from ctrsq.envs import Box, Env, LinearQuadratic, Portfolio, Reals
from ctrsq.errors import CtrsqWarning
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.gap_estimate import Estimate, best_advantage, estimate_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.references import find_reference
from ctrsq.references.best_constant import constant
from ctrsq.reports import wording
from ctrsq.risk import CVaR, Exponential, Linear, MeanVariance, Power
from ctrsq.runs import verdict
from ctrsq.runs.events import Run
from ctrsq.runs.job import Job
from ctrsq.runs.summary import summarize

WORK = 150_000
UNIT = Box([-1.0], [1.0])


class Earner(Env):
    """The action earns `rate(a)` and changes nothing else, so every gap is known."""

    def __init__(self, rate, actions=UNIT, steps=5):
        super().__init__([0.0], 1.0, steps, actions=actions)
        self.rate = rate

    def drift(self, t, x, a):
        return -x

    def diffusion(self, t, x, a):
        return torch.ones_like(x)

    def reward(self, t, x, a):
        return self.rate(a).sum(1) + x[:, 0]


def held(*action):
    return constant(torch.tensor(action, dtype=torch.float64))


@pytest.mark.parametrize("risk", [Linear(), Exponential(0.5), CVaR(0.25)], ids=repr)
@pytest.mark.parametrize(
    ("env", "action", "gap"),
    [
        (Earner(lambda a: a), [1.0], 0.0),
        (Earner(lambda a: a), [0.9], 0.1),
        (Earner(lambda a: 0.5 * a - a.abs()), [0.0], 0.0),
        (Earner(lambda a: 0.1 * a - (a.abs() - 0.6).abs() / 4), [-0.6], 0.12),
        (Earner(lambda a: -((a / 50 - 0.2) ** 2), Reals(3)), [0.0] * 3, 0.12),
        (Earner(lambda a: -((a - 0.3) ** 2), steps=2000), [0.0], 0.09),
    ],
    ids=["on a limit", "near a limit", "on a kink", "lower peak", "large units", "fine grid"],
)
def test_known_gaps(env, action, gap, risk):
    estimate = estimate_gap(env, risk, held(*action), work=WORK / 5)
    assert gap / 3 <= estimate.value <= 2 * gap + 1e-12


@pytest.mark.parametrize("risk", [Linear(), Exponential(2.0)], ids=repr)
def test_a_sluggish_regulator_and_the_optimal_one(risk):
    env = LinearQuadratic(steps=10)
    best = find_reference(env, risk)

    def sluggish(state):
        return 0.6 * best.policy(state)

    gap, _ = measure_gap(env, risk, sluggish, best)
    estimate = estimate_gap(env, risk, sluggish, work=WORK)
    assert gap / 2 < estimate.value < 2 * gap
    assert estimate == estimate_gap(env, risk, sluggish, work=WORK)
    assert estimate_gap(env, risk, best.policy, work=WORK).value < gap / 20


def test_a_store_that_never_trades_is_shown_a_round_trip():
    env, idle = storage(rate=4.0, steps=24), held(0.0)
    assert estimate_gap(env, Linear(), idle, work=WORK / 5).value == 0
    assert estimate_gap(env, Linear(), idle, stuck=True, work=WORK).value > 3


def trained(env, risk, **options):
    learner = Job(env, risk, **options).learner(None)
    while not learner.done:
        learner.step()
    return learner


def test_a_wrong_budget_is_a_gap():
    env, risk = Portfolio(steps=10), MeanVariance(1.0)
    learner = trained(env, risk, trainer=ctrsq.Settings(iterations=15))
    policy = replace(learner.policy(), budget=learner.plan.budget + 0.25)
    gap, _ = measure_gap(env, risk, policy, find_reference(env, risk))
    estimate = estimate_gap(env, risk, policy, learner.value, budget=policy.budget, work=WORK)
    assert gap / 2 < estimate.value < 2 * gap


def test_weights_under_a_utility_without_a_budget():
    env, risk = Portfolio(steps=5, min_weight=-3), Power(3.0)
    learner = trained(env, risk, trainer=ctrsq.Settings(iterations=5))
    gap, _ = measure_gap(env, risk, held(0.0, 1.0), find_reference(env, risk))
    estimate = estimate_gap(env, risk, held(0.0, 1.0), learner.value, work=WORK)
    assert gap / 2 < estimate.value < 2 * gap


def test_noise_is_not_taken_for_a_gap():
    moves = torch.tensor([-3.0, -1.0, -0.3, 0.3, 1.0, 3.0], dtype=torch.float64)
    noise = torch.randn(4000, 6, 1, generator=torch.Generator().manual_seed(0)).double()
    none = best_advantage(2 * noise * moves - moves**2)
    assert none.value < 3 * none.se < 0.03
    assert best_advantage(2 * (noise + 1) * moves - moves**2).value == pytest.approx(1, abs=0.1)


def test_an_env_that_refuses_a_probe_costs_only_the_estimate():
    def rate(a):
        if a.abs().max() > 2:
            raise ValueError("too much")
        return -(a**2)

    with pytest.warns(CtrsqWarning, match="gap estimate was given up.*too much"):
        assert estimate_gap(Earner(rate, Reals(1)), Linear(), held(1.0), work=1) is None
    assert estimate_gap(Earner(lambda a: a), Linear(), held(math.nan), work=1) is None


def scale_of(rate, learned, fixed, gap=0.0):
    actors = {"learned": held(learned), "best_constant": held(fixed)}
    scores = score_policies(Earner(rate), Linear(), actors, paths=2000)
    return verdict.gain_scale(scores, gap), scores["learned"].std


def test_the_yardstick_is_the_optimums_gain_between_a_floor_and_a_ceiling():
    for action in (0.5, -1.0):  # however poor the policy
        assert scale_of(lambda a: a, action, 0.0, gap=1 - action)[0] == pytest.approx(1, 1e-4)
    scale, spread = scale_of(lambda a: a, 1.0, 1.0)
    assert scale == pytest.approx(0.05 * spread)
    assert scale_of(lambda a: -1 - 1e6 * a**2, 0.0, 1.0)[0] < 20


@pytest.fixture(scope="module")
def sound():
    job = Job(LinearQuadratic(steps=4), Linear(), eval_paths=64)
    run = Run(job, job.learner(None), None, {"env": "lq"})
    run.learner.step()
    run.learner.schedule.settled = True
    summary = summarize(run)[1]
    errors = dict.fromkeys(["objective_se", "gap_se", "advantage_se", "gap_estimate_se"], 0.001)
    figures = {"objective": 1.0, "value": 1.0, "advantage": 1.0, "gap_tolerance": 0.04}
    unknown = {"gap": None, "gap_estimate": 0.0, "worst_path": 0.0, "martingale": None}
    return run, summary | errors | figures | unknown


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        ({"value": 1.2}, "The learner expects 1.2"),
        ({"value": 1.2, "std": 1e6}, "The learner expects 1.2"),
        ({"advantage": -0.05}, "best constant action scores 0.05 more"),
        ({"gap": 0.035}, "0.035 short"),
        ({"gap": 0.035, "std": 1e6}, "0.035 short"),
        ({"gap_estimate": 0.015}, "1.5% of the gain. Training was cut short"),
        ({"gap_estimate": 0.015, "gap": 0.05, "gap_se": 0.02}, "1.5% of the gain"),
        ({"gap_estimate": 0.5, "gap_estimate_se": 9.0}, "50.0% of the gain"),
        ({"gap_estimate": 0.25, "gap_estimate_se": 0.11}, "0.25 ± 0.11 more (a noisy estimate)"),
        ({"gap_estimate": 0.25, "gap_estimate_se": 0.01}, "about 0.25 more, which"),
        ({"gap_estimate_se": 9.0, "std": 1e6}, "too noisy to vouch"),
        ({"gap_estimate": None, "gap_estimate_se": None}, "could not be estimated"),
        ({"worst_path": 5.0, "objective_se": 5.0, "value": 6.0}, "run away"),
        ({"martingale": {"drift": 0.2, "drift_se": 0.01}, "std": 1e6}, "martingale test"),
        ({"scoring_error": "It cannot be scored."}, "cannot be scored"),
        ({"gap_estimate": 0.015, "gap": 0.01}, None),
        ({"value": 1.05, "advantage": -0.01, "gap_estimate": 0.012}, None),
    ],
)
def test_each_doubt_has_its_own_threshold(sound, change, doubt):
    run, summary = sound
    assert [doubt in each for each in verdict.doubts(run, summary | change)] == [True] * bool(doubt)


def test_an_estimate_that_is_all_noise_is_not_large_and_says_so(sound):
    assert not verdict.is_large(Estimate(0.05, 0.2), 0.04)
    notes = wording.score_notes(sound[1] | {"gap_estimate": 0.05, "gap_estimate_se": 0.2})
    assert any("0.05 ± 0.20. That is too noisy" in note for note in notes)
