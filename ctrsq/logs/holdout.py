"""The episodes of a log that the direct route never trains on."""

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.transitions import Transitions
from ctrsq.logs.direct import Logged
from ctrsq.logs.files.format import TrajectoryLog

SHARE = 0.1
FEWEST = 40  # episodes; a standard error from fewer is not to be trusted
MOST_SHARE = 0.2  # a log that would lose more than this is used whole


def held_out(log: TrajectoryLog) -> np.ndarray:
    """Which episodes [E] are set aside: the same random ones for every seed."""
    episodes = len(log.starts) - 1
    count = max(FEWEST, round(SHARE * episodes))
    return np.random.default_rng(0).permutation(episodes) < count * (count <= MOST_SHARE * episodes)


def part(log: TrajectoryLog, kept: np.ndarray) -> TrajectoryLog:
    """The episodes that are `kept` [E]."""
    lengths = np.diff(log.starts)
    rows = np.repeat(kept, lengths)
    reward = None if log.reward is None else log.reward[rows]
    return TrajectoryLog(
        np.append(0, lengths[kept].cumsum()), log.t[rows], log.x[rows], log.a[rows], reward
    )


def transitions(
    env: Env, log: TrajectoryLog, episodes: np.ndarray, budget: float, like: Tensor
) -> tuple[Transitions, Tensor]:
    """The chosen `episodes` [E] from b₀ = −budget, in pieces, and each piece's episode."""
    source = Logged(env, log, like, seed=0)
    episode = np.searchsorted(log.starts, source.first.cpu().numpy(), "right") - 1
    chosen = torch.from_numpy(episodes[episode]).to(like.device)
    paths = source.relabelled(chosen, budget)
    steps = Transitions.observed(paths.states, paths.actions)
    return steps, torch.from_numpy(episode).to(like.device)[chosen]
