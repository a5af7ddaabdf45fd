"""What a backtest found, and its files."""

import json
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ctrsq import storage
from ctrsq.backtesting import performance
from ctrsq.backtesting.account import Account
from ctrsq.backtesting.folds import BacktestPlan
from ctrsq.reports.csv_file import write_csv

BACKTEST_FORMAT = 1
FEWEST_HORIZONS = 5  # for the risk measure of their outcomes
STRATEGIES = {
    "policy": "Policy",
    "equal_weight": "Equal weight",
    "buy_and_hold": "Buy and hold",
    "minimum_variance": "Minimum variance",
    "constant_mix": "Best constant mix",
}

Figures = dict[str, tuple[np.ndarray, np.ndarray]]  # values [strategies], and bootstrap draws


@dataclass(frozen=True, repr=False)
class Backtest:
    """Each table has a date a row."""

    weights: pd.DataFrame  # the policy's, as set at each rebalancing; a holding a column
    returns: pd.DataFrame  # of each row of prices, net of costs; a strategy a column
    turnover: pd.DataFrame  # purchases plus sales over wealth, at each rebalancing
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"Backtest({self.summary['start']} to {self.summary['end']})"

    def write(self, folder: Path) -> None:
        for name in ("weights", "returns", "turnover"):
            write_csv(folder / f"{name}.csv", getattr(self, name))
        storage.write_text(folder / "summary.json", json.dumps(self.summary, indent=2) + "\n")


def collect(
    plan: BacktestPlan,
    accounts: dict[str, Account],
    notes: list[dict[str, Any]],
    delistings: list[dict[str, Any]],
) -> Backtest:
    history, folds, holdings = plan.history, plan.folds, plan.holdings
    start, dates = folds[0].trades[0], history.prices.index
    trades = dates[[row for fold in folds for row in fold.trades]]
    returns = pd.DataFrame({name: own.returns() for name, own in accounts.items()})
    turnover = pd.DataFrame({name: pd.Series(own.traded) for name, own in accounts.items()})
    mean_rate = float(plan.cash_returns()[start:].sum() / history.spans[start:].sum())
    summary = {
        "kind": "backtest",
        "format_version": BACKTEST_FORMAT,
        "risk": repr(plan.risk),
        "holdings": holdings,
        "start": history.date(start),
        "end": history.date(-1),
        "periods_per_year": history.periods_per_year,
        "horizon": plan.recipe.horizon,
        "steps": plan.recipe.grid(history.periods_per_year),
        "cash_rate": plan.recipe.cash_rate if history.cash_rates is None else mean_rate,
        "cash_rate_varies": history.cash_rates is not None,
        "delistings": delistings,
        "cost": plan.cost,
        "costs_planned": plan.costs_planned,
        "window": plan.window,
        "seed": plan.seed,
        "converged": not any(note["doubt"] for note in notes),
        **_compare(plan, accounts),
        "folds": [
            {
                "fitted_from": history.date(fold.first),
                "start": history.date(fold.trades[0]),
                "end": history.date(fold.end),
                "converged": note["doubt"] is None,
                **note,
            }
            for fold, note in zip(folds, notes, strict=True)
        ],
    }
    return Backtest(
        pd.DataFrame(np.array(accounts["policy"].targets), trades, holdings),
        returns.set_axis(dates[start + 1 :]),
        turnover.fillna(0.0).set_axis(trades),
        summary,
    )


def _compare(plan: BacktestPlan, accounts: dict[str, Account]) -> dict[str, Any]:
    """Each strategy's statistics, and the policy's less each baseline's, with intervals."""
    returns = np.stack([account.returns() for account in accounts.values()])
    rows, years = returns.shape[1], plan.history[plan.folds[0].trades[0] :].spans.sum()
    riskless = math.expm1((plan.recipe.cash_rate or 0.0) * years / rows)
    measure = partial(performance.statistics, per_year=rows / years, riskless=riskless)
    block = performance.block_length(rows)
    figures = _figures(measure, returns, block, plan.seed) | _objective(plan, returns)
    if plan.history.cash_rates is not None:
        excess = returns - np.expm1(plan.cash_returns()[-rows:])
        figures["sharpe"] = _figures(measure, excess, block, plan.seed)["sharpe"]
    strategies = {
        name: {
            **{
                key: performance.with_interval(v[i], draws[i])
                for key, (v, draws) in figures.items()
            },
            "turnover": float(sum(account.traded[1:]) / years),
            "final_wealth": account.wealth,
        }
        for i, (name, account) in enumerate(accounts.items())
    }
    differences = {
        name: {
            key: performance.with_interval(values[0] - values[i], draws[0] - draws[i])
            for key, (values, draws) in figures.items()
        }
        for i, name in enumerate(accounts)
        if i
    }
    method = {"level": performance.LEVEL, "resamples": performance.RESAMPLES, "block": block}
    return {
        "cvar_tail": performance.TAIL,
        "bootstrap": method,
        "strategies": strategies,
        "policy_minus": differences,
    }


def _objective(plan: BacktestPlan, returns: np.ndarray) -> Figures:
    """What the policy was trained for: the risk measure of wealth after each whole horizon."""
    start = plan.folds[0].trades[0]
    spans = [slice(f.trades[0] - start, f.end - start) for f in plan.folds if f.complete]
    if len(spans) < FEWEST_HORIZONS:
        return {}
    outcomes = plan.recipe.x0 * np.stack([(1 + returns[:, span]).prod(1) for span in spans], 1)

    def measure(samples: np.ndarray) -> dict[str, np.ndarray]:
        return {"objective": plan.risk.score(torch.from_numpy(samples)).numpy()}

    return _figures(measure, outcomes, 1, plan.seed)


def _figures(measure: performance.Statistics, series: np.ndarray, block: int, seed: int) -> Figures:
    draws = performance.bootstrap(measure, series, block, seed)
    return {key: (values, draws[key]) for key, values in measure(series).items()}
