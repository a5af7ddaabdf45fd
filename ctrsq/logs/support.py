"""Whether a log can support a policy, judged by what was done in neighbouring states."""

import math

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import ActionSet, Env, Weights
from ctrsq.logs import holdout
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.rollout import State

ROWS, QUERIES, NEIGHBOURS = 20_000, 500, 50
SLACK = 0.15  # of the neighbours' range of actions, on each side
LEAST_RADIUS = 0.5  # standard deviations, within which a logged state is always near


class Support:
    """A sample of the log's steps, and for some of them the nearest others in time and state."""

    def __init__(self, env: Env, log: TrajectoryLog) -> None:
        random = np.random.default_rng(0)
        episodes = random.permutation(len(log.starts) - 1) < ROWS // 4
        steps, _ = holdout.transitions(env, log, episodes, 0.0, torch.empty(0))
        real = (steps.dt > 0).flatten().nonzero()[:, 0]
        rows = real[random.permutation(len(real))[:ROWS]]
        self.set = env.actions
        self.states = steps.states.flatten().at(rows)
        self.actions = steps.actions.flatten(0, 1)[rows].double()
        t, x, reward_so_far, _ = self.states
        points = torch.cat([t[:, None], x, reward_so_far[:, None]], 1).double()
        self.center = points.mean(0)
        self.spread = points.std(0, correction=0) + 1e-6 * self.center.abs() + 1e-30
        self.points = (points - self.center) / self.spread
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

    def outside(self, states: State, actions: Tensor) -> tuple[float, float]:
        """For a policy's own `states` [N] and `actions` [N, m]: the share of the states that the
        log has nothing like, and the share in which some one component of the action is beyond all
        that were tried nearby.
        """
        own = torch.cat([states.t[:, None], states.x], 1).cpu().double().nan_to_num(1e30)
        logged = self.points[:, :-1]  # the reward so far has no effect on what follows
        own = (own - self.center[:-1]) / self.spread[:-1]
        count = self.nearest.shape[1]
        radii = torch.cdist(logged[:QUERIES], logged).topk(count, largest=False).values[:, -1]
        distances, nearest = torch.cdist(own, logged).topk(count, largest=False)
        strange = ~(distances[:, 0] <= radii.quantile(0.99).clamp(min=LEAST_RADIUS))
        chosen, tried = actions.cpu(), self.actions[nearest]
        low, high = tried.amin(1), tried.amax(1)
        slack = SLACK * (high - low)
        untried = (chosen < low - slack) | (chosen > high + slack)
        return strange.double().mean().item(), untried.double().mean(0).max().item()


def _size(actions: Tensor, allowed: ActionSet) -> Tensor:
    """[m]: that of a large logged action, but not tiny beside what the set allows."""
    width = actions.new_tensor(allowed.high) - actions.new_tensor(allowed.low)
    least = 1 / allowed.size if isinstance(allowed, Weights) else width.nan_to_num(posinf=0) / 20
    return actions.abs().quantile(0.75, 0).clamp(min=least).clamp(min=1e-30).minimum(width + 1e-30)


def _least_deviation(residuals: Tensor) -> float:
    """Large rows are shrunk, so that a few outliers do not pass for variation."""
    shrunk = residuals / (residuals.abs().amax(1, keepdim=True) / 0.3).clamp(min=1)
    return torch.linalg.eigvalsh(shrunk.T @ shrunk / len(shrunk))[0].clamp(min=0).sqrt().item()
