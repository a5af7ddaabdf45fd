"""Whether a log can support a policy, judged by what was done in neighbouring states."""

import math

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import ActionSet, Env, Weights
from ctrsq.evaluation import holdout
from ctrsq.rollout import Actor
from ctrsq.rollout.log_file import Log

ROWS, QUERIES, NEIGHBOURS = 20_000, 500, 50
SLACK = 0.15  # of the neighbours' range of actions, on each side


class Support:
    """A sample of the log's steps, and for some of them the nearest others in time and state."""

    def __init__(self, env: Env, log: Log) -> None:
        random = np.random.default_rng(0)
        episodes = random.permutation(len(log.starts) - 1) < ROWS // 4
        steps, _ = holdout.transitions(env, log, episodes, 0.0, torch.empty(0))
        real = (steps.dt > 0).flatten().nonzero()[:, 0]
        rows = real[random.permutation(len(real))[:ROWS]]
        self.set = env.actions
        self.states = steps.states.flatten().at(rows)
        self.actions = steps.actions.flatten(0, 2)[rows].double()
        t, x, reward_so_far, _ = self.states
        points = torch.cat([t[:, None], x, reward_so_far[:, None]], 1).double()
        self.points = (points - points.mean(0)) / (points.std(0, correction=0) + 1e-30)
        distances = torch.cdist(self.points[:QUERIES], self.points).fill_diagonal_(torch.inf)
        count = max(1, min(NEIGHBOURS, len(rows) - 1))
        self.nearest = distances.topk(count, largest=False).indices

    def variation(self) -> float:
        """How far actions differ in like states, in their stillest direction, over their size."""
        actions = (self.actions / _size(self.actions, self.set))[:, : self.set.dimension]
        local = (actions[:QUERIES] - actions[self.nearest[:, 0]]) / math.sqrt(2)
        design = torch.cat([self.points, torch.ones_like(self.points[:, :1])], 1)
        linear = actions - design @ torch.linalg.lstsq(design, actions, driver="gelsd").solution
        return min(_least_deviation(local), _least_deviation(linear))

    def outside(self, actor: Actor) -> float:
        """The share of logged states where a component of the action is beyond all tried nearby."""
        chosen, tried = actor(self.states.at(slice(QUERIES))), self.actions[self.nearest]
        low, high = tried.amin(1), tried.amax(1)
        slack = SLACK * (high - low)
        return ((chosen < low - slack) | (chosen > high + slack)).double().mean(0).max().item()


def _size(actions: Tensor, allowed: ActionSet) -> Tensor:
    """[m]: that of a large logged action, but not tiny beside what the set allows."""
    width = actions.new_tensor(allowed.high) - actions.new_tensor(allowed.low)
    least = 1 / allowed.size if isinstance(allowed, Weights) else width.nan_to_num(posinf=0) / 20
    return actions.abs().quantile(0.75, 0).clamp(min=least).clamp(min=1e-30).minimum(width + 1e-30)


def _least_deviation(residuals: Tensor) -> float:
    """Large rows are shrunk, so that a few outliers do not pass for variation."""
    shrunk = residuals / (residuals.abs().amax(1, keepdim=True) / 0.3).clamp(min=1)
    return torch.linalg.eigvalsh(shrunk.T @ shrunk / len(shrunk))[0].clamp(min=0).sqrt().item()
