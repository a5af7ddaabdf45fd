"""Read price files, as people have them, into one table."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices import checks, growth
from ctrsq.reading.prices.files import Files, find_assets
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.series import Listing, Quotes, read_quotes
from ctrsq.reading.prices.times import Period, join_periods, show_date
from ctrsq.reading.prices.words import CRSP_PRICES, Field, field_of
from ctrsq.reading.tables.words import fold

logger = logging.getLogger("ctrsq")


def read_prices(
    source: Files | pd.DataFrame,
    *,
    column: str | None = None,
    assets: str | Sequence[str] | None = None,
    returns: str | bool | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read prices into one table. The options settle what a file leaves open.

    Where a file can be read in two ways, the error names the option to set.

    Args:
        source: A CSV, Excel or Parquet file, a folder or a list of them, a mapping from asset
            names to files, or a DataFrame.
        column: The field to take, instead of the adjusted close or else the close.
        assets: The assets to keep, in this order, as a list or separated by commas.
        returns: "percent", "fraction", "log" or "gross" if the numbers are returns, which are
            then compounded from 100. False if they are prices, whatever they look like.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "point" or "comma".
        duplicates: "first" or "last", the row that counts where a date has different prices.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file, such as "cp1250".

    Returns:
        Prices by ascending date, with a column for each asset and NaN where a price is missing.
            Its `attrs["columns"]` tells which column each asset came from.

    Examples:
        >>> table = pd.DataFrame({"Date": ["2024-01-03", "2024-01-02"], "ACME": ["$10.50", "$10"]})
        >>> read_prices(table)["ACME"].tolist()
        [10.0, 10.5]
    """
    options = Options(column, assets, returns, date_order, decimal, duplicates, sheet, encoding)
    return read_period(source, options, Period())


def read_period(
    source: Files | pd.DataFrame, options: Options, period: Period, without: str | None = None
) -> pd.DataFrame:
    """As `read_prices`. Numbers outside the period, or in the column `without`, are not read."""
    listings = {name: own for name, own in find_assets(source, options).items() if name != without}
    if not listings:
        raise CtrsqError(f"There are no prices besides {without}.")
    series, labels = {}, {}
    for asset, listing in listings.items():
        quotes = read_quotes(asset, listing, options, period)
        series[asset], labels[asset] = _values(quotes, options)
    every_day = pd.concat(series, axis=1, sort=True).dropna(axis=1, how="all")
    if period != Period() and (rows := len(every_day.dropna(how="all"))) < 2:
        times = pd.concat(listing.times["local"] for listing in listings.values())
        raise CtrsqError(
            f"env.start and env.end leave {rows} row(s) of prices, which run from "
            f"{show_date(times.min())} to {show_date(times.max())}."
        )
    if empty := [asset for asset in series if asset not in every_day]:
        warn(f"Left out, as they have no prices: {', '.join(empty)}.")
    if every_day.empty:
        raise CtrsqError("There are dates but no prices.")
    every_day = join_periods(every_day)
    if options.returns:
        every_day = growth.compound(every_day)  # from the period before the first that is used
    prices = every_day.dropna(how="all")
    prices.index = pd.DatetimeIndex(prices.index, freq=None, name="Date").as_unit("us")
    listings = {asset: listings[asset] for asset in prices}
    _report_columns(listings, labels)
    _check(prices, every_day.index.difference(prices.index), listings, labels, options)
    prices.attrs["columns"] = {asset: labels[asset] for asset in prices}
    return prices


def _values(quotes: Quotes, options: Options) -> tuple[pd.Series, str]:
    """Prices, or growth factors if the file holds returns, and the label of their column."""
    label, beside = quotes.listing.numbers.label, quotes.listing.returns
    if isinstance(options.returns, str):
        return growth.growth_factors(quotes, options.returns), label
    if quotes.listing.field and fold(label) in CRSP_PRICES:  # a minus sign marks a mid quote
        quotes = replace(quotes, values=quotes.values.abs())
    if options.returns is None:
        growth.refuse_returns(quotes)
    prices = checks.positive_prices(quotes)
    if beside and (regrown := growth.follow_returns(prices, quotes)) is not None:
        return regrown, beside.label
    return prices, label


def _report_columns(listings: dict[str, Listing], labels: dict[str, str]) -> None:
    groups: dict[tuple[str, str | None, str | None], list[str]] = {}
    for asset, own in listings.items():
        taken = own.field and labels[asset]
        groups.setdefault((own.table.name, own.field, taken), []).append(asset)
    for (name, field, taken), assets in groups.items():
        listed = ", ".join(assets) if len(assets) <= 10 else f"{len(assets)} assets"
        column = f"the column {taken!r}" if taken else "one column each"
        logger.info("%s: took %s for %s.", name, column, listed)
        if taken != field:
            warn(
                f"{name}: took the returns in {taken!r} for {listed}, as {field!r} is not adjusted "
                f"for splits and dividends. To keep the price: {remedy('column', str(field))}"
            )


def _check(
    prices: pd.DataFrame,
    blank_days: pd.Index,
    listings: dict[str, Listing],
    labels: dict[str, str],
    options: Options,
) -> None:
    fields = {asset: field_of(labels[asset]) for asset, own in listings.items() if own.field}
    if options.assets is None:
        name = listings[prices.columns[0]].table.name
        if not options.returns and not fields:
            checks.refuse_unknown_fields(prices, name)
        checks.report_statistics(prices, name, by_numbers=not options.returns)
    raw = [asset for asset, kind in fields.items() if kind not in (Field.ADJUSTED, Field.RETURN)]
    if raw and Field.ADJUSTED in fields.values():
        warn(f"Only some assets have adjusted closes. These may lack dividends: {', '.join(raw)}.")
    checks.report_gaps(prices, blank_days)
    checks.report_jumps(prices)
    checks.report_stale(prices)
    checks.report_lags(prices)
