"""The hook, and the choice of risk aversion for a rule that was derived for exponential utility."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.evaluation.scoring import Score
from ctrsq.references.base import behaves_as
from ctrsq.references.best_constant import precise_simulator
from ctrsq.risk import Exponential, RiskMeasure
from ctrsq.rollout import Actor, Totals
from ctrsq.rollout.hosting import on_cpu

_PATHS = 2048
_NEUTRAL = 1e-9


class Extras:
    """It adds nothing. Subclass it, and decorate the subclass with `@extras_of.register(MyEnv)`."""

    def __init__(self, env: Any, risk: RiskMeasure, seed: int) -> None:
        self.env, self.risk, self.seed = on_cpu(env), risk, seed

    def comparisons(self) -> dict[str, Actor]:
        """Policies to score beside the learned one, on the same paths."""
        return {}

    def figures(self, actors: dict[str, Actor], scores: dict[str, Score]) -> dict[str, Any]:
        """Further keys of the summary, as plain data."""
        return {}

    @torch.no_grad()
    def fit_aversion(self, rule: Callable[[float, Tensor, Tensor], Tensor]) -> float:
        """The measure's own α if it has one. Otherwise that of a wide range which does best."""
        if behaves_as(self.risk, Exponential):
            return self.risk.alpha

        def totals(aversion: float) -> Totals:
            simulator = precise_simulator(self.env, self.seed)
            return simulator.totals(as_actor(partial(rule, aversion)), simulator.start(_PATHS))

        spread = float(totals(_NEUTRAL).spread()) or 1.0
        aversions = [3.0**power / spread for power in range(-4, 5)]
        scores = torch.stack([totals(each).score(self.risk) for each in aversions])
        return aversions[int(scores.argmax())]


@singledispatch
def extras_of(env: Env, risk: RiskMeasure, seed: int) -> Extras:
    return Extras(env, risk, seed)


def as_actor(rule: Callable[[Tensor, Tensor], Tensor]) -> Actor:
    """From a function of t and x."""
    return lambda state: rule(state.t, state.x)
