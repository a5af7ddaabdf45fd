"""The paper's experiment, with the default trainer and with Algorithm 2 as printed."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Portfolio
from ctrsq.evaluation.scoring import Score, score_policies
from ctrsq.learning import Learner
from ctrsq.learning.budget import Plan
from ctrsq.learning.replanning import climb_budget
from ctrsq.paper.algorithm import PaperSettings, ascend, play
from ctrsq.paper.identification import NAMES, Equations, Identification, functions, optimum
from ctrsq.paper.model import COLD_START
from ctrsq.references import mean_variance
from ctrsq.references.best_constant import constant
from ctrsq.risk import MeanVariance
from ctrsq.rollout import Actor, Simulator, State

RISK = MeanVariance(1.0)
TEMPERATURES = (0.005, PaperSettings.temperature, 0.08)
STARTS = ("cold", "25% off", "optimum")
COPIES = 8  # of Algorithm 2, for each start and temperature
COARSE = 50  # the steps of its episodes, at most
SEEDS = 3  # of the default trainer
_RECORDS = 100  # points on a curve


class Path(NamedTuple):
    """The parameters of one or several runs, as training goes on."""

    episodes: list[int]
    parameters: Tensor  # [len(episodes), 8, runs], NaN once a run has diverged
    objectives: Tensor  # [runs], exact, at the end


@dataclass(frozen=True)
class Reproduction:
    optimum: Tensor  # [8]
    best: float  # the optimal objective
    default: list[Path]  # for each seed
    printed: dict[tuple[str, float], Path]  # by start and temperature
    curves: dict[str, Tensor]  # for each policy, rows of time, return, objective
    scores: dict[str, Score]
    exact: dict[str, float | None]
    offsets: Tensor  # [8, N]
    differences: Tensor  # [8, N, paths]
    identifications: list[Identification]


def reproduce(
    steps: int, episodes: int, paths: int, seed: int, announce: Callable[[str], None]
) -> Reproduction:
    env = Portfolio(steps=steps)
    reference, few = mean_variance.solve(env, RISK), max(16, paths // 50)
    assert reference is not None
    announce(f"Training {SEEDS} seeds with the default trainer")
    default, policies = zip(*(_train(env, seed + run) for run in range(SEEDS)), strict=True)
    announce(f"Running Algorithm 2 as printed, for {episodes:,} episodes")
    printed = _train_as_printed(env, episodes, seed)
    announce("Comparing the policies")
    actors = {
        "baseline": constant(env.actions.center()),
        "learned": policies[0],
        "optimum": reference.policy,
    }
    curves = {
        name: _curves(env, actor, max(16, paths // 5), seed) for name, actor in actors.items()
    }
    scores = score_policies(env, RISK, actors, paths=paths, seed=seed)
    announce("Measuring the temporal differences around the optimum")
    reach = (0.2 * optimum(env).abs()).clamp(min=0.01)
    offsets = reach[:, None] * torch.linspace(-1, 1, 9)
    differences = Equations(env, RISK, TEMPERATURES[1], 0.0, few, seed).along_axes(offsets)
    settings = [*product([0.005, 0.05, 0.5], [0.0]), (0.05, reference.budget)]
    return Reproduction(
        optimum(env),
        reference.value,
        list(default),
        printed,
        curves,
        scores,
        {name: mean_variance.exact_objective(env, RISK, actor) for name, actor in actors.items()},
        offsets,
        differences,
        [Equations(env, RISK, *each, few, seed).identify() for each in settings],
    )


def _train(env: Portfolio, seed: int) -> tuple[Path, Actor]:
    learner, episodes, rows = Learner(env, RISK, "structured", seed), [], []
    while True:
        parameters = learner.parameters()
        rows.append(torch.stack([parameters[name].reshape(1) for name in NAMES]).double())
        episodes.append(learner.episodes)
        if learner.done:
            break
        learner.step()
    objective = mean_variance.exact_objective(env, RISK, learner.policy())
    return Path(episodes, torch.stack(rows), rows[0].new_tensor([objective])), learner.policy()


def _train_as_printed(env: Portfolio, episodes: int, seed: int) -> dict[tuple[str, float], Path]:
    """Independent runs side by side, each with one episode an update."""
    best = optimum(env)
    cold = best.new_tensor([COLD_START[name] for name in NAMES])
    starts = dict(zip(STARTS, [cold, 1.25 * best, best], strict=True))
    groups = list(product(STARTS, TEMPERATURES))
    rows = torch.stack([starts[start] for start, _ in groups], 1).repeat_interleave(COPIES, 1)
    temperatures = best.new_tensor([tau for _, tau in groups]).repeat_interleave(COPIES)
    value, q = functions(env, RISK, rows)
    simulator = Simulator(Portfolio(steps=min(env.steps, COARSE)), seed, dtype=torch.float64)
    settings, counts, records = PaperSettings(), [0], [rows]
    for done in range(1, episodes + 1):
        ascend(value, q, play(simulator, q, temperatures), settings.rates(done - 1))
        if done % max(1, episodes // _RECORDS) == 0 or done == episodes:
            rows = torch.cat([value.theta, q.psi]).detach()
            records.append(torch.where(rows.isfinite().all(0), rows, torch.nan))
            counts.append(done)
    return {
        group: Path(counts, part, best.new_tensor([_objective(env, each) for each in part[-1].T]))
        for group, part in zip(groups, torch.stack(records).split(COPIES, -1), strict=True)
    }


def _objective(env: Portfolio, parameters: Tensor) -> float:
    """Of Algorithm 1's policy for these parameters [8], or NaN if they have diverged."""
    if not parameters.isfinite().all():
        return torch.nan
    value, q = functions(env, RISK, parameters)
    start = State.start(parameters.new_tensor([env.x0]))
    budget = climb_budget(value, RISK, q.scales, start, Plan(env.x0[0], env.x0[0])).budget

    def actor(state: State) -> Tensor:
        return q(state._replace(net_reward=state.net_reward - budget)).mode

    return mean_variance.exact_objective(env, RISK, actor) or torch.nan


@torch.no_grad()
def _curves(env: Portfolio, actor: Actor, paths: int, seed: int) -> Tensor:
    simulator = Simulator(env, seed, antithetic=True)
    rows = [[0.0, 0.0, env.x0[0]]]
    for step, (_, state) in enumerate(simulator.walk(actor, simulator.start(paths)), 1):
        if step % max(1, env.steps // _RECORDS) == 0 or step == env.steps:
            wealth = state.x[:, 0].double()
            rows.append([float(state.t[0]), wealth.mean().item() - 1, RISK.score(wealth).item()])
    return torch.tensor(rows).T
