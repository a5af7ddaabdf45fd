"""The increments δ = J(next) − J + (b₁n − q)·Δt, with the step's noise averaged out by replays."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.cubature import LATTICE_NOISES, Rule, lattice_rule, replay_rule
from ctrsq.learning.loss import CHUNK
from ctrsq.models import Scales, Valuation, ValueFunction
from ctrsq.rollout import Simulator, State

VALUE_DIRECTIONS, Q_DIRECTIONS = 4, 2  # of the noise, in a replay
ROUGH = 0.05  # an error in a replay's mean, as a share of the step's noise, that is worth removing
MEMORY = 0.3  # of J's trace, as a share of the horizon, where there is no noise
FORGETTING = 0.15  # of the trace, for each squared spread that noise moves the state
HARMLESS = 30.0  # such squared spreads over the horizon, up to which it forgets no faster


def expected_change(
    simulator: Simulator,
    value: ValueFunction,
    states: State,
    actions: Tensor,
    ends: Tensor,
    rule: Rule,
    steepest: float,
) -> Tensor:
    """E J(next) − J + b₁nΔt in money [P, N], from `states` [N] under `actions` [P, N, m].

    `steepest` is that of `_tempered`.
    """
    noises, weights = rule
    together = max(1, CHUNK // (len(noises) * len(actions) * simulator.branches))
    parts = [ends.new_zeros(len(actions), 0)]
    for first in range(0, len(ends), together):
        some = slice(first, first + together)
        here, nodes = states.at(some), (noises[:, some], weights[:, some])
        successors, chances = simulator.replay(here, actions[:, some], ends[some], *nodes)
        neutral = here.neutral_gain(simulator.env, actions[:, some], ends[some])
        after = value(successors)
        changes = _tempered(value(here), after._replace(value=after.value + neutral), steepest)
        parts.append((chances * changes).sum(0).to(ends))
    return torch.cat(parts, 1)


def needs_lattice(
    simulator: Simulator, states: State, actions: Tensor, ends: Tensor, on_edge: bool = False
) -> bool:
    """Whether a lattice averages these steps [N] far better than the spherical rule does.

    Each rule estimates the mean of the next state twice. The spherical one is exact for an Euler
    step, but an exact step may be far from linear in its noise, as where a variance stops at zero.
    Where paths are `on_edge` of a tail, it is J that is. The spherical rule's rare far nodes then
    give losses so large that they are cut off as outliers, which leans the policy toward risk.
    """
    if not simulator.env.overrides("next_state") or simulator.env.overrides("draw_noise"):
        return False
    if on_edge and (simulator.replay_size <= LATTICE_NOISES or simulator.env.actions.sums):
        return True
    turns = torch.arange(len(ends), device=ends.device)

    def successors(rule: Rule) -> tuple[Tensor, Tensor]:
        x = simulator.replay(states, actions[None], ends, *rule)[0].x[: len(rule[1]), 0].double()
        return x, rule[1][..., None]

    x, weights = successors(lattice_rule(simulator, len(ends)))
    variances = (weights * (x - x[0]).square()).sum(0) + 1e-300

    def error(rule: Callable[[], Rule]) -> Tensor:
        one, other = (torch.mul(*successors(rule())).sum(0) for _ in range(2))
        shares = ((one - other).square() / (2 * variances)).nan_to_num(0, 0).clamp(max=1)
        return (shares * (variances > 1e-10 * x[0].square())).mean(0).max().sqrt()

    spherical, lattice = ranks.average(
        [
            error(lambda: replay_rule(simulator, turns, Q_DIRECTIONS)),
            error(lambda: lattice_rule(simulator, len(ends))),
        ]
    )
    return bool(spherical > (3 * lattice).clamp(min=ROUGH))


def _tempered(now: Valuation, after: Valuation, steepest: float) -> Tensor:
    """The changes [S, P, N] in J, in the unit of `now` [N].

    Under exponential utility a poor policy may be worth −∞, and then no action can be told from
    another. So in a state where a step changes φ′ by more than the factor e^steepest, the risk
    aversion is lowered until it does not.
    """
    changes = (after.value - now.value) / now.unit
    if not isinstance(after.unit, Tensor) or steepest == torch.inf:
        return changes
    exponents = (after.unit / now.unit).log()
    share = steepest / exponents.abs().amax((0, 1))
    softer = torch.expm1(share * exponents) / (share * torch.expm1(exponents))
    return torch.where((share < 1) & (exponents != 0), changes * softer, changes)


def forgetting_rate(
    simulator: Simulator, scales: Scales, states: State, actions: Tensor, ends: Tensor
) -> Tensor:
    """How fast J's trace decays, for a unit of time.

    A long memory carries news quickly from the horizon to the start. But it also sums J's own
    errors along the path's noise, and once those outweigh the errors that it corrects, they grow.
    So the memory is short where noise moves many states fast.
    """
    some = slice(None, None, len(ends) // 256 | 1)
    states, actions, ends = states.at(some), actions[some], ends[some]
    twins = scales.standardize(simulator.step(states, actions, ends, simulator.noise(2, len(ends))))
    rates = (twins[:, 0] - twins[:, 1]).square().sum(0) / (2 * (ends - states.t))
    (mixing,) = ranks.average([(rates * scales.typicality(states)).nan_to_num(0, 0).mean()])
    horizon = scales.problem.horizon
    excess = (mixing.nan_to_num(0, 0) * horizon - HARMLESS).clamp(min=0)
    return (1 / MEMORY + FORGETTING * excess) / horizon
