"""The plan of a walk-forward test: which rows each fold is fitted on, and which it trades."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctrsq import checks
from ctrsq.allocation.weights import warn_of_money_unit
from ctrsq.envs.portfolio.costs import asset_costs
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import Settings
from ctrsq.market.calibration import MOST_ROWS, Recipe
from ctrsq.market.env import Market, build_market
from ctrsq.market.estimates import fewest_rows
from ctrsq.market.history import History
from ctrsq.models import MLP, Model, Problem, choose_model
from ctrsq.risk import RiskMeasure

WARMUP = 3.0  # years
MOST_FOLDS = 2000
MOST_LOG_GROWTH = 700  # that a float can hold
PLAIN = ("seed", "cost", "warmup", "window", "plan_costs")


class Fold(NamedTuple):
    """Row numbers. Fitting sees rows up to the first trade, whose close is known by then."""

    first: int  # of fitting
    trades: list[int]  # one for each step of the policy, as far as the prices go
    end: int
    complete: bool  # whether it lasts a whole horizon


@dataclass(frozen=True)
class BacktestPlan:
    """All that a backtest depends on."""

    history: History
    recipe: Recipe
    risk: RiskMeasure
    model: Model | str
    trainer: Settings
    seed: int
    cost: Any  # one number, or a list or a mapping with one for each asset
    warmup: float | None
    window: float | None
    plan_costs: bool = False  # which older backtests did not store

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", checks.count("seed", self.seed, least=0, most=2**32 - 1))
        if not isinstance(self.risk, RiskMeasure):
            raise CtrsqError(
                f"The risk measure must be such as ctrsq.CVaR(0.1), not {self.risk!r}."
            )
        costs = asset_costs(self.cost, self.history.assets)
        object.__setattr__(self, "cost", costs if len(set(costs)) > 1 else costs[0])
        if not isinstance(self.plan_costs, bool):
            raise CtrsqError(f"plan_costs is true or false, not {self.plan_costs!r}.")
        if self.recipe.start_weights is not None:
            raise CtrsqError("A backtest starts from uninvested money: leave out start_weights.")
        for name, years in (("warmup", self.warmup), ("window", self.window)):
            if years is not None:
                checks.number(name, years, above=0)
        rate = self.recipe.cash_rate
        if rate and checks.number("cash_rate", rate) * self.history.spans.sum() > MOST_LOG_GROWTH:
            raise CtrsqError(f"cash_rate is a fraction a year, so {rate:g} is huge. 5% is 0.05.")
        if type(self.trainer) is not Settings:
            raise CtrsqError("A backtest needs the default trainer, a ctrsq.Settings.")
        if (self.recipe.min_history or 0) > (self.window or np.inf):
            raise CtrsqError("env.min_history is longer than the window that each fit looks back.")
        if self.recipe.contribution:
            raise CtrsqError("A backtest follows one sum of money, so contribution must be 0.")

    @cached_property
    def folds(self) -> list[Fold]:
        """They depend on the dates alone."""
        periods, last = self.history.periods_per_year, len(self.history) - 1
        length, steps = self._rows(self.recipe.horizon), self.recipe.grid(periods)
        if steps > length:
            raise CtrsqError(
                f"A horizon of {self.recipe.horizon:g} years has {length} rows of these prices, "
                f"too few for {steps} rebalancing(s). Lower env.steps, or raise env.horizon."
            )
        starts = range(self._first_trade(), last, length)
        checks.count("The number of folds", len(starts), most=MOST_FOLDS)
        offsets = np.round(np.arange(steps) * length / steps).astype(int).tolist()
        return [
            Fold(
                0 if self.window is None else max(0, start - self._rows(self.window)),
                [start + offset for offset in offsets if start + offset < last],
                min(start + length, last),
                start + length <= last,
            )
            for start in starts
        ]

    @property
    def holdings(self) -> list[str]:
        """Of all the folds together."""
        return self.recipe.holdings(self.history)

    def cash_returns(self) -> np.ndarray:
        """The log return of cash from each row to the next, at the rate known on the first."""
        rates = self.history.cash_rates
        return (
            (self.recipe.cash_rate or 0.0) if rates is None else rates[:-1]
        ) * self.history.spans

    def market(self, fold: Fold, start: list[float] | None = None) -> Market:
        """The one place where prices reach a model. With weights to `start` from, it has costs."""
        recipe = replace(self.recipe, cost=self.cost, start_weights=start) if start else self.recipe
        return recipe.fit(self.history[fold.first : fold.trades[0] + 1], build_market)

    @cached_property
    def costs_planned(self) -> bool:
        """Whether the policies plan for costs, which not every way of training can."""
        if not (self.plan_costs and np.any(self.cost)):
            return False
        problem = Problem.of(self.checked_market, self.risk, self.trainer.entropy)
        needs = {
            "limits on the weights": not problem.amounts,
            "model=mlp": isinstance(choose_model(self.model, problem), MLP),
            "trainer.increments=mirrored": self.trainer.increments == "mirrored",
            "no trainer.entropy": not self.trainer.entropy,
        }
        if missing := [need for need, met in needs.items() if not met]:
            warn(f"Costs are only charged, since planning for them needs {missing[0]}.")
        return not missing

    @cached_property
    def checked_market(self) -> Market:
        """The last fold's. Every fold is fitted, so that what fails does so before any training."""
        for fold in self.folds:
            market = self.market(fold)
        choose_model(self.model, Problem.of(market, self.risk, self.trainer.entropy))
        warn_of_money_unit(market, self.risk)
        return market

    def _rows(self, years: float) -> int:
        return round(min(years * self.history.periods_per_year, MOST_ROWS))

    def _first_trade(self) -> int:
        history, periods = self.history, self.history.periods_per_year
        least = fewest_rows(len(history.assets)) - 1
        row = max(least, self._rows(self.warmup or self.window or WARMUP))
        if self.warmup is None and self.window is None and len(history) - 1 < row + periods:
            row = max(least, min(row, len(history) // 2))
            if row + 2 < len(history):
                warn(
                    f"The prices are short, so the first fit has only {row + 1} rows. "
                    "Set warmup, in years, to choose."
                )
        while row + 2 < len(history) and len(
            self.recipe.holdings(self.recipe.usable(history[: row + 1]))
        ) < min(2, len(self.holdings)):
            row += 1
        if row + 2 >= len(history):
            raise CtrsqError(
                f"Too few rows for a backtest of {', '.join(history.assets)}: of {len(history):,} "
                f"({history.period}), the first fit takes {row + 1:,}, and two more are needed to "
                "trade. Use a longer history, or a shorter warmup"
                + (" or env.min_history." if self.recipe.min_history else ".")
            )
        return row

    def to_data(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in PLAIN} | {
            "folds": [list(fold) for fold in self.folds],
            "history": self.history.to_data(),
            "recipe": self.recipe.to_data(),
            "risk": self.risk.spec(),
            "model": self.model if isinstance(self.model, str) else self.model.spec(),
            "trainer": asdict(self.trainer),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "BacktestPlan":
        model = data["model"]
        return cls(
            History.from_data(data["history"]),
            Recipe(**data["recipe"]),
            RiskMeasure.from_spec(data["risk"]),
            model if isinstance(model, str) else Model.from_spec(model),
            Settings(**data["trainer"]),
            **{key: data[key] for key in PLAIN if key in data},
        )
