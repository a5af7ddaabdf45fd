"""The last check of a trained network: that it beats the simple policy it started from."""

import copy
import math

import torch

from ctrsq.envs import Env
from ctrsq.models import QFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, Totals, coarse_grid

PATHS, STEPS = 2048, 100  # only a clear lead counts, so a small and coarse sample is enough


@torch.no_grad()
def better_of_first_and_last(env: Env, risk: RiskMeasure, q: QFunction, budget: float) -> QFunction:
    """`q`, or a copy that is held to the first policy, if that wins by four standard errors.

    It can win where the optimum is a riskless corner, such as all cash under CVaR. J then has a
    kink along the whole path, which a smooth network nears only slowly.
    """
    first = copy.deepcopy(q)
    first.scales.freedom.zero_()
    with torch.random.fork_rng(devices=[]):  # asking for the policy must not change what follows
        held, free = (_totals(env, each, budget) for each in (first, q))
    lead = held.score(risk) - free.score(risk)
    if not lead.isfinite():
        return q
    error = (held.influence(risk) - free.influence(risk)).std() / math.sqrt(PATHS)
    return first if lead > 4 * error else q


def _totals(env: Env, q: QFunction, budget: float) -> Totals:
    like = q.scales.center
    simulator = Simulator(env, dtype=like.dtype, device=like.device)
    times = coarse_grid(simulator, STEPS)
    return simulator.totals(lambda state: q(state).mode, simulator.start(PATHS, budget), times)
