"""From a history and the user's choices to a market."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from ctrsq import checks
from ctrsq.envs.portfolio.env import holdings_of
from ctrsq.envs.portfolio.limits import checked_groups, long_only_otherwise
from ctrsq.envs.units import check_units
from ctrsq.errors import CtrsqError, warn
from ctrsq.market.estimates import Estimates, estimate, fewest_rows, split_covariance
from ctrsq.market.history import History
from ctrsq.market.listing import narrowed
from ctrsq.reading.prices.options import Options
from ctrsq.reading.prices.rates import is_series

MOST_ROWS = 10**13  # that a span of years counts as: more than any file has, yet no overflow
FEWEST_BLOCKS = 4  # that do not overlap
LATER = ("groups", "min_history", "cost", "start_weights")
logger = logging.getLogger("ctrsq")

M = TypeVar("M")


@dataclass(frozen=True)
class Recipe:
    """The options of `Market.from_prices` that do not concern reading, as plain data."""

    mu: Any = None
    mu_shrinkage: float | None = None
    resample: bool = False
    cash_rate: float | None = None
    min_weight: Any = 0.0
    max_weight: Any = None
    contribution: float = 0.0
    x0: float = 1.0
    horizon: float = 1.0
    steps: int | None = None
    groups: Any = None
    min_history: float | None = None
    cost: Any = None
    start_weights: Any = None

    def __post_init__(self) -> None:
        checks.number("horizon", self.horizon, above=0)
        if not isinstance(self.resample, bool):
            raise CtrsqError(f"resample is true or false, not {self.resample!r}.")
        if self.min_history is not None:
            checks.number("min_history", self.min_history, least=0)
        share = self.mu_shrinkage
        if share is not None and checks.number("mu_shrinkage", share, least=0) > 1:
            raise CtrsqError(f"mu_shrinkage is a share, so it must be at most 1, not {share:g}.")

    def grid(self, periods_per_year: int) -> int:
        """The number of rebalancings in a horizon."""
        if self.steps is not None:
            return checks.count("steps", self.steps, most=checks.MAX_STEPS)
        steps = max(1, min(self.horizon * periods_per_year, max(12, 12 * self.horizon)))
        if steps > checks.MAX_STEPS + 0.5:
            raise CtrsqError(
                f"A horizon of {self.horizon:g} years takes more than the limit of "
                f"{checks.MAX_STEPS:,} steps. Lower env.horizon."
            )
        return round(steps)

    def holdings(self, history: History) -> list[str]:
        has_cash = self.cash_rate is not None or history.cash_rates is not None
        return holdings_of(history.assets, has_cash)

    def usable(self, history: History) -> History:
        """The assets that a fit on the last date would take."""
        if self.min_history is None:
            return history
        listed = int(history.prices.iloc[-1].notna().sum())
        return history.seasoned(self.min_history, fewest_rows(listed))

    def fit(self, history: History, build: Callable[..., M], announce: bool = False) -> M:
        """`build` makes the market from its arguments."""
        usable = self.usable(history)
        if usable.assets == history.assets:
            return self._fit(usable, build, announce)
        gone = [asset for asset in history.assets if asset not in usable.assets]
        lacking = (
            f"On {history.date(-1)}, these are not listed, or have under "
            f"{self.min_history:g} year(s) of prices: {', '.join(gone)[:300]}."
        )
        if len(self.holdings(usable)) < 2:
            raise CtrsqError(f"{lacking} That leaves fewer than two holdings to choose from.")
        if announce:
            warn(f"{lacking} They are left out.")
        try:
            return self._without(history, set(gone))._fit(usable, build, announce)
        except CtrsqError as error:
            raise CtrsqError(f"{lacking} Without them: {error}") from error

    def _without(self, history: History, gone: set[str]) -> "Recipe":
        holdings = self.holdings(history)
        groups = {
            group: [name for name in members if name not in gone]
            for group, members in checked_groups(self.groups, holdings).items()
        }
        gone = gone | {group for group, members in groups.items() if not members}
        return replace(
            self,
            mu=narrowed(self.mu, history.assets, gone),
            min_weight=narrowed(long_only_otherwise(self.min_weight), holdings, gone),
            max_weight=narrowed(self.max_weight, holdings, gone),
            groups=narrowed(groups, [], gone),
            cost=narrowed(self.cost, history.assets, gone),
        )

    def _fit(self, history: History, build: Callable[..., M], announce: bool) -> M:
        checks.count("The number of assets", len(history.assets), most=checks.MAX_DIMENSION)
        estimates = estimate(history, self.mu_shrinkage)
        given, cash = self._given_mu(history.assets), history.cash_rates
        arguments: dict[str, Any] = {
            "assets": history.assets,
            "periods_per_year": history.periods_per_year,
            "period": history.period,
            "mu": [given.get(*pair) for pair in zip(history.assets, estimates.mu, strict=True)],
            "sigma": estimates.sigma,
            "corr": estimates.corr,
            "cash_rate": self.cash_rate if cash is None else cash[-1],
            "min_weight": long_only_otherwise(self.min_weight),
            "groups": self.groups,
            "max_weight": self.max_weight,
            "contribution": self.contribution,
            "x0": self.x0,
            "horizon": self.horizon,
            "cost": self.cost,
            "start_weights": self.start_weights,
            "steps": self.grid(history.periods_per_year),
        }
        market = build(**arguments | (self._blocks(history.common) if self.resample else {}))
        if announce:
            _announce(history, estimates, given)
        return market

    def to_data(self) -> dict[str, Any]:
        """Without the later options that are unset, so that an older backtest's equals it."""
        data = asdict(self)
        return {key: data[key] for key in data if data[key] is not None or key not in LATER}

    def _given_mu(self, assets: list[str]) -> dict[str, float]:
        if self.mu is None:
            return {}
        named = isinstance(self.mu, Mapping)
        names = [str(name) for name in self.mu] if named else assets
        values = checks.vector("mu", list(self.mu.values()) if named else self.mu)
        if len(values) != len(names) or not set(names) <= set(assets):
            raise CtrsqError(
                f"mu must list one drift for each of {', '.join(assets)}, or map some of those "
                f"names to drifts. It is {self.mu}."
            )
        return dict(zip(names, values, strict=True))

    def _blocks(self, history: History) -> dict[str, Any]:
        """Returns over every run of rows as long as a step, and their covariance a year."""
        periods, steps = history.periods_per_year, self.grid(history.periods_per_year)
        rows = self.horizon / steps * periods
        if rows < 0.75:
            raise CtrsqError(
                f"Resampling needs a row of prices for each step, but steps={steps} is finer than "
                f"{periods} rows a year. Lower env.steps."
            )
        length, clock = round(min(rows, MOST_ROWS)), history.clock
        starts = np.flatnonzero(np.isin(clock + length, clock))
        needed = max(fewest_rows(len(history.assets)), (FEWEST_BLOCKS - 1) * length)
        if len(starts) < needed:
            raise CtrsqError(
                f"Too few rows to resample: {history.period} has {len(starts)} blocks of {length} "
                f"rows, and {needed} are needed. Raise env.steps, or set env.resample=false."
            )
        prices = np.ascontiguousarray(history.prices)
        blocks = prices[np.searchsorted(clock, clock[starts] + length)] / prices[starts] - 1
        covariance = np.atleast_2d(np.cov(blocks.T, bias=True)) * periods / length
        if np.linalg.eigvalsh(covariance)[0] < 1e-12:
            raise CtrsqError(
                f"Over blocks of {length} rows, some mix of {', '.join(history.assets)} has no "
                "risk. Leave out an asset that the others make up, or set env.resample=false."
            )
        sigma, corr = split_covariance(covariance)
        return {"blocks": blocks.tolist(), "sigma": sigma, "corr": corr}


def prepare(prices: Any, **options: Any) -> tuple[History, Recipe]:
    """Read the prices, and keep the other options for fitting."""
    fitting = [field.name for field in fields(Recipe)]
    reading = ["start", "end", "cash_unit", *(field.name for field in fields(Options))]
    for option in options:
        checks.choice("An option of a market", option, fitting + reading)
    series = options.pop("cash_rate") if is_series(options.get("cash_rate")) else None
    if series is None and options.get("cash_unit") is not None:
        raise CtrsqError("cash_unit is for a cash_rate that names a column or a file.")
    recipe = Recipe(**{key: _plain(options[key]) for key in options if key in fitting})
    check_units(vars(recipe))
    chosen = {key: options[key] for key in options if key in reading}
    ragged = recipe.min_history is not None
    return History.of(prices, cash_rate=series, ragged=ragged, **chosen), recipe


def _plain(value: Any) -> Any:
    """Arrays, series and a config's containers, as lists and dicts. A series keeps its names."""
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else value


def _announce(history: History, estimates: Estimates, given: dict[str, float]) -> None:
    logger.info(
        "Fitted %d asset(s) on %s rows, %s, at %d periods a year.",
        *(len(history.assets), f"{len(history):,}", history.period, history.periods_per_year),
    )
    if history.cash_rates is not None:
        logger.info("Cash earns %.2f%% a year, its latest rate.", 100 * history.cash_rates[-1])
    errors = estimates.mu_se[[asset not in given for asset in history.assets]]
    if len(errors):
        warn(
            f"Estimated means are the weak point: {history.spans.sum():.3g} years of prices leave "
            f"them a standard error of up to {errors.max():.1%} a year, and the policy takes them "
            "for the truth. Give your own with env.mu."
        )
