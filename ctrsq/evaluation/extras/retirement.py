"""A retiree's spending and worst endings, beside those of the 4% rule."""

from functools import cached_property
from typing import Any

from ctrsq.envs import Retirement
from ctrsq.evaluation import spending
from ctrsq.evaluation.extras.base import Extras, extras_of
from ctrsq.evaluation.scoring import Score
from ctrsq.rollout import Actor


@extras_of.register(Retirement)
class RetirementExtras(Extras):
    env: Retirement

    @cached_property
    def rule(self) -> spending.FourPercentRule:
        return spending.four_percent_rule(self.env, self.seed)

    def comparisons(self) -> dict[str, Actor]:
        return {spending.RULE: self.rule}

    def figures(self, actors: dict[str, Actor], scores: dict[str, Score]) -> dict[str, Any]:
        plans = {
            name: spending.Lifetimes.of(self.env, actors[name], self.seed).figures(self.env)
            for name in ("learned", spending.RULE)
        }
        mix = dict(zip(self.env.holdings, self.rule.mix.value.tolist(), strict=True))
        return {"plans": plans, "four_percent_mix": mix}
