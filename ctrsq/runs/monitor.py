"""The learning curve: a quick score of the policy, at iterations 0, 1, 2, 4, 8 and so on.

Every point uses the same few paths of at most 50 steps, from a generator of its own.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ctrsq.models import Structured
from ctrsq.references import structured_parameters
from ctrsq.references.base import is_plain_portfolio
from ctrsq.references.mean_variance import exact_objective
from ctrsq.rollout import Actor, Simulator, Totals, coarse_grid
from ctrsq.runs.events import Row, Run

PATHS = 4096
STEPS = 50
MOST_ENTRIES = 6  # of a parameter that is a vector or a matrix
_STREAM = 0xC0FFEE  # mixed into the seed


class Monitor:
    def __init__(self, run: Run) -> None:
        self.run, self.env, self.risk = run, run.job.env, run.job.risk

    @torch.no_grad()
    def figures(self) -> Row:
        """The model's named parameters and, when they are due, the objective and the gap."""
        learner = self.run.learner
        named = entries(learner.parameters())
        row = {f"parameters/{name}": value for name, value in named.items()}
        if learner.iteration.bit_count() <= 1 and self.run.log is None:
            with torch.random.fork_rng(devices=[]):
                row |= self._score(learner.policy())
        return row

    def _score(self, policy: Actor) -> Row:
        reference = self.run.reference
        exact = exact_objective(self.env, self.risk, policy) if reference else None
        if reference and exact is not None:
            return {"objective": exact, "gap": reference.value - exact, "gap_se": 0.0}
        totals = self._totals(policy)
        if totals is None:
            return {}
        objective = float(totals.score(self.risk))
        if reference is None or self._best is None:
            return {"objective": objective}
        gap = float(self._best.score(self.risk)) - objective
        differences = self._best.influence(self.risk) - totals.influence(self.risk)
        error = float(differences.std()) / math.sqrt(PATHS)
        return {"objective": reference.value - gap, "gap": gap, "gap_se": error}

    @cached_property
    def _best(self) -> Totals | None:
        return self._totals(self.run.reference.policy) if self.run.reference else None

    def _totals(self, actor: Actor) -> Totals | None:
        """None where the risk measure cannot score them."""
        like, seed = self.run.learner.like, self.run.job.seed ^ _STREAM
        simulator = Simulator(self.env, seed, dtype=like.dtype, device=like.device)
        times = coarse_grid(simulator, STEPS)
        parts = simulator.totals(actor, simulator.start(PATHS), times)
        totals = Totals(*(part.cpu() for part in parts))
        return totals if totals.score(self.risk).isfinite() else None


def entries(parameters: dict[str, Tensor]) -> dict[str, float]:
    """Single numbers by name: the first few of a vector, or of a matrix's diagonal."""
    named = {}
    for name, tensor in parameters.items():
        values = (tensor.diagonal() if tensor.ndim == 2 else tensor.flatten()).tolist()
        for index, value in enumerate(values[:MOST_ENTRIES]):
            named[name if len(values) == 1 else f"{name}_{index}"] = value
    return named


def true_parameters(run: Run) -> dict[str, float]:
    """The structured model's optimum, named as by `entries`, where the env's model decides it."""
    env = run.job.env
    if run.log is None and type(run.learner.model) is Structured and is_plain_portfolio(env):
        return entries(structured_parameters(env))
    return {}
