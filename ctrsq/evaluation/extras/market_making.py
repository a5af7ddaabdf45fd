"""The market maker's policy is set beside Avellaneda and Stoikov's approximate quotes."""

from functools import cached_property, partial
from typing import Any

from ctrsq.envs import MarketMaking
from ctrsq.evaluation.extras.base import Extras, as_actor, extras_of
from ctrsq.evaluation.scoring import Score
from ctrsq.rollout import Actor


@extras_of.register(MarketMaking)
class MarketMakingExtras(Extras):
    env: MarketMaking

    @cached_property
    def aversion(self) -> float:
        return self.fit_aversion(self.env.approximate_quotes)

    def comparisons(self) -> dict[str, Actor]:
        return {"avellaneda_stoikov": as_actor(partial(self.env.approximate_quotes, self.aversion))}

    def figures(self, actors: dict[str, Actor], scores: dict[str, Score]) -> dict[str, Any]:
        return {"comparison_aversion": self.aversion}
