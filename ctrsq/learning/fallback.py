"""The last check of a trained network: that it beats the simple policy it started from."""

import copy
import math

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.models import QFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator
from ctrsq.rollout.engine import coarse_grid

PATHS, MOST_STEPS = 2048, 100


@torch.no_grad()
def better_of_first_and_last(env: Env, risk: RiskMeasure, q: QFunction, budget: float) -> QFunction:
    """`q`, or a copy that is held to the first policy, if that wins by four standard errors.

    It can win where the optimum is a riskless corner, such as all cash under CVaR. J then has a
    kink along the whole path, which a smooth network nears only slowly.
    """
    first = copy.deepcopy(q)
    first.scales.freedom.zero_()
    with torch.random.fork_rng(devices=[]):  # asking for the policy must not change what follows
        outcomes = torch.stack([_outcomes(env, each, budget) for each in (first, q)])
    if not outcomes.isfinite().all() or (risk.positive and outcomes.min() <= 0):
        return q
    error = risk.influence(outcomes).diff(dim=0).std() / math.sqrt(PATHS)
    held, free = risk.score(outcomes)
    return first if held - free > 4 * error else q


def _outcomes(env: Env, q: QFunction, budget: float) -> Tensor:
    like = q.scales.center
    simulator = Simulator(env, dtype=like.dtype, device=like.device)
    times = coarse_grid(env, MOST_STEPS)
    return simulator.outcomes(lambda state: q(state).mode, simulator.start(PATHS, budget), times)
