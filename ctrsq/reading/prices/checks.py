"""Doubts about the numbers of a price table."""

import re

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.frequency import HOLE
from ctrsq.reading.prices.header import bar_extremes
from ctrsq.reading.prices.options import remedy
from ctrsq.reading.prices.series import Quotes
from ctrsq.reading.prices.times import show_date
from ctrsq.reading.prices.words import names_a_statistic

JUMP = 1.9  # just under a two-for-one split
STALE = 5  # equal prices in a row, or twice as many where they may be chance
MOST_COMPARED = 500  # assets


def positive_prices(quotes: Quotes) -> pd.Series:
    """Exports write 0 for a missing price, which must not become a return of -100%."""
    asset, values = quotes.asset, quotes.values
    if (values < 0).any():
        day = (values < 0).idxmax()
        raise CtrsqError(
            f"{quotes.listing.table.name}: prices are positive numbers, but {asset} has the "
            f"negative price {values[day]} on {show_date(day)}. Leave it out with env.start, "
            "env.end or env.assets. If these are returns: "
            + remedy("returns", "percent", "fraction")
        )
    if (values == 0).any():
        warn(f"{asset} has a price of 0, read as missing, on {_some(values.index[values == 0])}.")
    return values.mask(values == 0)


def refuse_unknown_fields(prices: pd.DataFrame, name: str) -> None:
    """One asset's open, high, low and close, under unknown labels, pass for four assets."""
    first = prices.iloc[:, :6].dropna()
    for start in range(first.shape[1] - 3 if len(first) >= 10 else 0):
        four = first.iloc[:, start : start + 4]
        if bar_extremes(four.to_numpy(), widest=1.1):
            raise CtrsqError(
                f"{name}: {', '.join(four.columns)} look like the open, high, low and close of "
                f"one asset. {remedy('column', 'NAME')} If they are assets, list them in assets."
            )


def report_statistics(prices: pd.DataFrame, name: str, by_numbers: bool) -> None:
    """Columns whose labels or moves are those of some other figure than a price."""
    doubts = _unlike_prices(prices) if by_numbers else {}
    doubts |= {asset: "has the label of one" for asset in prices if names_a_statistic(asset)}
    if doubts:
        warn(
            f"{name}: {', '.join(map(repr, list(doubts)[:10]))} were read as prices, but may be "
            f"other figures: {_listed([f'{asset} {why}' for asset, why in doubts.items()])}. "
            "List the assets to keep in assets."
        )


def _unlike_prices(prices: pd.DataFrame) -> dict[str, str]:
    logs = np.log(prices.dropna()[-2000:])
    if len(logs) < 12 or not 1 < logs.shape[1] <= MOST_COMPARED:
        return {}
    levels = prices.median()
    moves, years = logs.diff()[1:], np.ptp(logs.index.to_julian_date()) / 365.25
    spread, trend, covariance = moves.std(), moves.sum() / years, moves.cov()
    doubts = {}
    for asset in prices:
        column, larger = prices[asset], levels > 3 * levels[asset]
        # The larger columns that it follows, or follows inversely, but for a slow drift.
        sign = np.sign(covariance[asset])
        rest = spread**2 + spread[asset] ** 2 - 2 * covariance[asset].abs()
        drifts = (sign * trend - trend[asset]).abs() > 0.015
        if (bases := larger & drifts & (rest < 0.04 * spread**2)).any():
            doubts[asset] = f"moves as a ratio with {bases.idxmax()}"
        elif re.fullmatch(r"[A-Z]{1,5}([.=-]\w+)?", asset):  # a ticker
            continue
        elif years > 1 and 0 < spread[asset] * (len(moves) / years) ** 0.5 < 0.015:
            doubts[asset] = "is as smooth as an index of consumer prices"
        elif column.min() < 8 and column.max() < 20 and levels.max() > 50:
            doubts[asset] = "is as small as an interest rate"
    return doubts


def report_gaps(prices: pd.DataFrame, blank_days: pd.Index) -> None:
    """Warn of missing prices. `blank_days` are dates of the files that have no price at all."""
    known = prices.notna()
    inside = known.cummax() & known[::-1].cummax()[::-1]
    gaps = [
        f"{asset} on {_some(prices.index[missing])}"
        for asset, missing in (inside & ~known).items()
        if missing.any()
    ]
    blank_days = blank_days[(blank_days > prices.index[0]) & (blank_days < prices.index[-1])]
    if len(blank_days):
        every = prices.columns[0] if prices.shape[1] == 1 else "every asset"
        gaps.append(f"{every} on {_some(blank_days)} (left out)")
    if gaps:
        warn(f"Prices are missing, and no gap was filled: {_listed(gaps)}.")
    partial = [
        f"{asset} from {show_date(present.idxmax())} to {show_date(present[::-1].idxmax())}"
        for asset, present in inside.items()
        if not present.all()
    ]
    if partial:
        warn(f"Some assets cover only part of the period: {_listed(partial)}.")
    if not known.all(axis=1).any():
        warn("There is no date on which every asset has a price.")
    steps = pd.Series(prices.index[1:] - prices.index[:-1], prices.index[:-1])
    if (holes := steps > max(HOLE, 2.5 * steps.median())).any():
        warn(f"The dates skip up to {steps.max().days} days, after {_some(steps.index[holes])}.")


def report_jumps(prices: pd.DataFrame) -> None:
    """A change of unit or an unadjusted split looks like a huge return."""
    jumps = []
    for asset, column in prices.items():
        moves = np.log(column.dropna()).diff().dropna()
        large = moves[moves.abs() > np.log(JUMP)]
        if len(large):
            named = [f"{show_date(day)} (×{np.exp(move):.3g})" for day, move in large.items()]
            jumps.append(f"{asset} on {_listed(named, ', ')}")
    if jumps:
        warn(
            f"Prices jump, as they do at a change of unit or an unadjusted split: {_listed(jumps)}."
        )


def report_stale(prices: pd.DataFrame) -> None:
    """Prices filled forward or backward hide an asset's risk."""
    stale = []
    for asset, column in prices.items():
        known = column.dropna()
        starts = np.flatnonzero(known.diff() != 0)
        lengths = np.diff(starts, append=len(known))
        short = lengths[lengths < STALE]
        often_still = len(short) < 0.95 * short.sum()  # as with a coarse tick
        rarely_stale = short.sum() > 0.98 * len(known)
        long = lengths >= (2 * STALE if often_still or rarely_stale else STALE)
        if long.any() and len(lengths) > 1:  # a constant column is refused when it is fitted
            first, length = starts[lengths.argmax()], lengths.max()
            days = " to ".join(map(show_date, known.index[[first, first + length - 1]]))
            others = f", and {long.sum() - 1} more such runs" if long.sum() > 1 else ""
            stale.append(f"{asset} has {length} equal prices in a row from {days}{others}")
    if stale:
        warn(
            f"Prices are stale, as if filled in, which understates the risk: {_listed(stale)}. "
            "Blank them, or leave them out with env.start or env.end."
        )


def report_lags(prices: pd.DataFrame) -> None:
    """Dates that are off by a row hide a correlation, which then shows at that lag."""
    if not 1 < prices.shape[1] <= MOST_COMPARED:
        return
    ranks = prices.dropna()[-2000:].pct_change()[1:].rank()  # so that no one jump decides
    ranks = ranks.loc[:, ranks.std() > 0]
    if len(ranks) < 20 or ranks.shape[1] < 2:
        return
    scores = ((ranks - ranks.mean()) / ranks.std()).to_numpy()
    same, lagged = scores.T @ scores / len(scores), scores[:-1].T @ scores[1:] / len(scores)
    hidden = (lagged > max(0.5, 4.5 / len(scores) ** 0.5)) & (lagged > np.abs(same) + 0.3)
    if hidden.any():
        early, late = ranks.columns[np.argwhere(hidden)[lagged[hidden].argmax()]]
        warn(
            f"{late} moves with the previous row of {early} more than with the same row. Their "
            "dates or closing times differ, as across time zones, which understates the "
            "correlation. Mend the dates, or use weekly prices."
        )


def _some(days: pd.Index) -> str:
    return _listed([show_date(day) for day in days[:6]], ", ", len(days))


def _listed(items: list[str], separator: str = "; ", total: int | None = None) -> str:
    more = (total or len(items)) - 6
    return separator.join(items[:6]) + (f" and {more} more" if more > 0 else "")
