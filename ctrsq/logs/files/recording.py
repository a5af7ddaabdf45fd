"""Simulated logs: a broad random policy, seen at irregular times."""

import numpy as np
import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.envs.contract import has_fixed_step
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning.pilot import ROOM, Pilot
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.models import Problem, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, Trajectory, coarse_grid

MAX_CELLS = 100_000_000
STAMPS = 50
_STREAM = 0x106F11E  # mixed into the seed, so that a log shares no noise with training or scoring


@torch.no_grad()
def simulate_log(
    env: Env,
    risk: RiskMeasure,
    *,
    episodes: int = 20_000,
    stamps: int = STAMPS,
    min_stamps: int | None = None,
    unfinished: float = 0.0,
    spread: float = 1.0,
    seed: int = 0,
    actor: Actor | None = None,
    regular: bool = False,
) -> TrajectoryLog:
    """Episodes of `stamps` rows: at 0, at the horizon and at uniformly random times between.

    With `min_stamps`, each episode's number of rows is drawn from there up to `stamps`. The share
    `unfinished` of the episodes is then cut off at a random row. Unless an `actor` is given,
    actions are those of `random_policy`. With `regular`, and for any env with `next_state` or
    jumps, there is a row at each of the env's own steps instead.
    """
    episodes = checks.count("episodes", episodes, most=checks.MAX_PATHS)
    stamps = checks.count("stamps", stamps, least=2, most=checks.MAX_STEPS)
    if regular := regular or has_fixed_step(env):
        if stamps not in (STAMPS, env.steps + 1) or min_stamps is not None:
            warn(
                f"{type(env).__name__} takes only its own steps, so stamps and min_stamps are not "
                f"used: a whole episode has {env.steps + 1} rows."
            )
        stamps, min_stamps = env.steps + 1, None
    fewest = stamps if min_stamps is None else min_stamps
    fewest = checks.count("min_stamps", fewest, least=2, most=stamps)
    if checks.number("unfinished", unfinished, least=0) > 1:
        raise CtrsqError(f"unfinished is a share, so it must be at most 1, not {unfinished:g}.")
    cells = episodes * stamps * (2 + len(env.x0) + env.actions.size)
    checks.count("The number of cells (episodes × stamps × columns)", cells, most=MAX_CELLS)
    seed = checks.count("seed", seed, least=0, most=2**32 - 1)

    simulator = Simulator(env, seed ^ _STREAM, dtype=torch.float64)
    actor = actor or random_policy(simulator, risk, checks.number("spread", spread, least=0))
    random = np.random.default_rng(seed)
    rows = random.integers(fewest, stamps + 1, episodes)
    grids = None if regular else _random_times(random, stamps, rows, env.horizon)
    trajectory = simulator.rollout(actor, simulator.start(episodes), grids)
    simulator.check_chances()
    cut = random.random(episodes) < unfinished
    return _to_log(env, trajectory, np.where(cut, random.integers(2, np.maximum(rows, 3)), rows))


def random_policy(simulator: Simulator, risk: RiskMeasure, spread: float) -> Actor:
    """Independent normal actions, around and as wide as what pilot episodes show to matter."""
    env = simulator.env
    scales = Scales(Problem.of(env, risk))
    Pilot(simulator, risk, scales, coarse_grid(simulator, 50)).run()
    unit = scales.action_unit / ROOM

    def act(state: State) -> Tensor:
        noise = state.x.new_empty(len(state.t), env.actions.dimension)
        change = env.actions.complete(noise.normal_(generator=simulator.generator))
        move = scales.action_offset + spread * unit * change
        return env.actions.project(scales.action(state, move))

    return act


def _random_times(
    random: np.random.Generator, stamps: int, rows: np.ndarray, horizon: float
) -> Tensor:
    times = random.random((stamps, len(rows)))
    times[np.arange(stamps)[:, None] >= rows - 1] = 1  # the steps past the last have no length
    times[0] = 0
    return torch.from_numpy(np.sort(times, 0) * horizon)


def _to_log(env: Env, trajectory: Trajectory, rows: np.ndarray) -> TrajectoryLog:
    """The first `rows` [B] of each episode."""
    states, actions = trajectory
    kept = torch.from_numpy(np.arange(len(states.t)) < rows[:, None])
    padded = torch.cat([actions, actions[-1:]])
    t, x, a = (field.transpose(0, 1)[kept] for field in (states.t, states.x, padded))
    if not x.isfinite().all():
        raise CtrsqError("Some episodes reached NaN or infinity. Lower spread, or add stamps.")
    reward = env.reward(t, x, a).double().numpy().copy() if env.overrides("reward") else None
    starts = np.append(0, rows.cumsum())
    a[starts[1:] - 1] = torch.nan
    if reward is not None:
        reward[starts[1:] - 1] = np.nan
    return TrajectoryLog(starts, t.numpy(), x.numpy(), a.numpy(), reward)
