"""A problem's env and measure, the grid that solves it, and its stored scores."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ctrsq.envs import Env
from ctrsq.risk import RiskMeasure

STORE = Path(__file__).with_name("optima.json")

Act = Callable[[float, Tensor, Tensor], Tensor]  # from t, x and the reward so far to the actions


class Span(NamedTuple):
    """One axis of a grid, whose points are evenly spaced in the state or in its logarithm."""

    low: float
    high: float
    points: int
    log: bool = False


@dataclass(frozen=True)
class FieldProblem:
    """A learner may see `env` and `risk`. The rest is for the solver and the scorer."""

    env: Callable[[], Env]
    risk: RiskMeasure
    states: Sequence[Span] = ()
    earned: Span | None = None  # the reward so far less the budget, for CVaR and mean-variance
    levels: int = 41  # of each component of the action
    nodes: int = 41  # of each noise
    parts: Sequence["FieldProblem"] = ()  # of a sum, which are solved one by one
    martingale: Callable[[float, Tensor, Tensor], Tensor] | None = None  # a step's control variate
    name: str = ""
    group: str = ""

    @property
    def stored(self) -> dict[str, Any]:
        return json.loads(STORE.read_bytes())[self.name]

    @property
    def optimum(self) -> float:
        """The score of backward induction's policy on the scorer's paths."""
        return self.stored["optimum"]

    @property
    def constant(self) -> float:
        """The score of the best constant action on the scorer's paths."""
        return self.stored["constant"]
