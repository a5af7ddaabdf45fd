"""An option's price, beside the risk-neutral one and beside those of the textbook's hedges."""

import copy
from functools import cached_property, partial
from typing import Any

import torch

from ctrsq.envs import Hedging
from ctrsq.envs.hedging import rules
from ctrsq.envs.hedging.markets import LogNormal
from ctrsq.evaluation.extras.base import Extras, as_actor, extras_of
from ctrsq.evaluation.scoring import Score, default_paths, score_policies
from ctrsq.references.best_constant import precise_simulator
from ctrsq.risk import Linear
from ctrsq.rollout import Actor

_COST_PATHS = 4096
_PRICE_PATHS = 65_536


@extras_of.register(Hedging)
class HedgingExtras(Extras):
    env: Hedging

    @cached_property
    def aversion(self) -> float | None:
        """That of Whalley and Wilmott's band, if there is one."""
        banded = self.env.cost and self.env.option.expected
        return self.fit_aversion(partial(rules.whalley_wilmott, self.env)) if banded else None

    def comparisons(self) -> dict[str, Actor]:
        hedges = {"no_hedge": partial(rules.no_hedge, self.env)}
        if self.env.option.expected:
            hedges["delta_hedge"] = partial(rules.delta_hedge, self.env)
        if self.aversion:
            hedges["whalley_wilmott"] = partial(rules.whalley_wilmott, self.env, self.aversion)
        return {name: as_actor(rule) for name, rule in hedges.items()}

    def figures(self, actors: dict[str, Actor], scores: dict[str, Score]) -> dict[str, Any]:
        """A premium adds to the objective only if the measure has a budget. Others get no price."""
        hedges = {
            name: {
                "price": -score.objective if self.risk.has_budget else None,
                "price_se": score.objective_se if self.risk.has_budget else None,
                **self._costs(actors[name]),
            }
            for name, score in scores.items()
        }
        neutral, neutral_se = risk_neutral_price(self.env, self.seed)
        return {
            "price": hedges["learned"]["price"],
            "price_se": hedges["learned"]["price_se"],
            "price_is_indifference": _would_stay_out(self.env),
            "risk_neutral_price": neutral,
            "risk_neutral_price_se": neutral_se,
            "comparison_aversion": self.aversion,
            "hedges": hedges,
        }

    @torch.no_grad()
    def _costs(self, actor: Actor) -> dict[str, float]:
        if not self.env.cost:
            return {"costs": 0.0, "costs_se": 0.0}
        simulator = precise_simulator(self.env, self.seed)
        before = simulator.start(_COST_PATHS)
        paid = torch.zeros_like(before.t)
        for action, after in simulator.walk(actor, before):
            paid, before = paid + self.env.costs(before.t, before.x, action), after
        pairs = paid.view(2, -1).mean(0)  # a path and its mirror image
        return {"costs": float(pairs.mean()), "costs_se": float(pairs.std()) / len(pairs) ** 0.5}


def risk_neutral_price(env: Hedging, seed: int = 0) -> tuple[float, float]:
    """The discounted payoff's mean where the stock earns the rate, and its standard error.

    Without an exact formula it is simulated, with a free delta hedge to take out most of the noise.
    """
    if type(env) is Hedging and type(env.market) is LogNormal and env.option.exact:
        start = torch.tensor([env.x0], dtype=torch.float64)
        return float(rules.value(env, rules.outlook(env, start.new_zeros(1), start))), 0.0
    neutral = copy.copy(env)
    neutral.mu, neutral.cost = env.rate, 0.0
    hedge = as_actor(partial(rules.delta_hedge if env.option.expected else rules.no_hedge, neutral))
    paths = min(default_paths(env), _PRICE_PATHS)
    score = score_policies(neutral, Linear(), {"hedge": hedge}, paths=paths, seed=seed)["hedge"]
    return -score.mean, score.mean_se


def _would_stay_out(env: Hedging) -> bool:
    """Whether, without the option, the best is to hold nothing, so that the objective is 0."""
    flat = env.actions.low[0] <= 0 <= env.actions.high[0] and not (env.position and env.cost)
    return flat and env.mu == env.rate
