"""The market maker under exponential or linear utility, exactly, on the env's grid.

The gains so far factor out, which leaves a certainty equivalent v(t, q) for each whole inventory.
Given one quote, the best other has a closed form: the env's markup, plus what a fill would take
from v. The two are improved in turn until they settle.
"""

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env, MarketMaking
from ctrsq.envs.constant import Constant
from ctrsq.references.base import Reference, behaves_as, step_index
from ctrsq.risk import Exponential, Linear, RiskMeasure
from ctrsq.rollout import State

_MOST_CELLS = 5_000_000  # steps × inventories
_ROUNDS = 200
_SETTLED = 1e-7  # a share of the greatest depth


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not behaves_as(env, MarketMaking) or env.discount:
        return None
    alpha = risk.alpha if behaves_as(risk, Exponential) else 0.0
    most, dt = env.max_inventory, env.horizon / env.steps
    if not (alpha or behaves_as(risk, Linear)) or env.steps * 2 * most > _MOST_CELLS:
        return None
    squares = np.arange(-most, most + 1.0) ** 2
    value, depths = -env.terminal_penalty * squares, np.zeros((2, len(squares)))
    table = []
    for _ in range(env.steps):
        if (best := _best_quotes(env, alpha, value, depths)) is None:
            return None
        value, depths = best
        value = value - (env.penalty + alpha * env.sigma**2 / 2) * squares * dt
        table.append(depths.T)
    quotes = Constant(torch.from_numpy(np.stack(table[::-1])))

    def policy(state: State) -> Tensor:
        level = (state.x[:, 0].round().long() + most).clamp(0, 2 * most)
        return quotes.like(state.x)[step_index(state.t, env.horizon, env.steps), level]

    optimum = float(value[env.inventory + most])
    return Reference(optimum, optimum, policy, "backward induction over the inventory")


def _best_quotes(
    env: MarketMaking, alpha: float, later: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """What a step's fills and the rest are worth at each inventory, and the depths [2, N]."""
    padded, depths = np.pad(later, 1, mode="edge"), depths.copy()
    alone = padded[2:], padded[:-2]  # after a fill of the bid alone, and of the ask alone
    room = np.ones_like(depths)
    room[0, -1] = room[1, 0] = 0

    def quoted(side: int, missed: np.ndarray, filled: np.ndarray) -> np.ndarray:
        rate = env.intensity * np.exp(-env.decay * depths[side]) * room[side]
        chance, filled = np.minimum(rate * env.horizon / env.steps, 1), filled + depths[side]
        if not alpha:
            return missed + chance * (filled - missed)
        with np.errstate(divide="ignore"):
            terms = np.log1p(-chance) - alpha * missed, np.log(chance) - alpha * filled
        return -np.logaddexp(*terms) / alpha

    for _ in range(_ROUNDS):
        before = depths.copy()
        for side, other in ((0, 1), (1, 0)):
            missed, filled = quoted(other, later, alone[other]), quoted(other, alone[side], later)
            best = np.clip(env.markup(alpha) + missed - filled, 0, env.max_depth)
            depths[side] = np.where(room[side], best, env.max_depth)
        if np.abs(depths - before).max() < _SETTLED * env.max_depth:
            return quoted(1, missed, filled), depths
    return None
