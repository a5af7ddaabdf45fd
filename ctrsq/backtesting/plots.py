"""The pictures of a backtest."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker

from ctrsq.backtesting.performance import drawdown
from ctrsq.backtesting.results import STRATEGIES, Backtest
from ctrsq.reports import plots

MOST_HOLDINGS = 20
_COLORS = dict(zip(STRATEGIES, (plots.PALETTE[i] for i in (0, 2, 6, 3, 1)), strict=True))


def wealth_and_drawdown(result: Backtest) -> bytes:
    days = result.returns.index.insert(0, result.weights.index[0])
    layout = {"sharex": True, "height_ratios": [2, 1]}
    with plots.figure(2, 1, (9.0, 5.4), **layout) as (drawing, (above, below)):
        for name, column in result.returns.items():
            returns = np.concatenate([[0.0], column])
            above.plot(days, (1 + returns).cumprod(), **_style(name))
            below.plot(days, -drawdown(returns), **_style(name))
        low, high = above.dataLim.intervaly
        if low > 0 and high > 5 * low:
            above.set_yscale("log")
            above.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            plots.plain_log_axis(above.yaxis)
        above.set_title("Wealth from 1, net of costs")
        below.set_title("Drawdown")
        _finish(below)
        drawing.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=5)
        return plots.png(drawing)


def weights(result: Backtest) -> bytes:
    """Long positions are stacked upward, and short ones downward."""
    table = _largest(_until_the_end(result, result.weights))
    few = table.shape[1] <= len(plots.PALETTE)
    colors = plots.PALETTE if few else matplotlib.colormaps["tab20"](range(MOST_HOLDINGS))
    with plots.figure(size=(9.0, 3.6)) as (drawing, (ax,)):
        for side in (table.clip(upper=0), table.clip(lower=0)):
            areas = ax.stackplot(table.index, side.to_numpy().T, colors=colors, step="post", lw=0)
        ax.set_title("The policy's weights, as set at each rebalancing")
        ax.margins(y=0)
        _finish(ax)
        names = [name[:28] for name in table]
        drawing.legend(areas[::-1], names[::-1], loc="outside right center", fontsize=8)
        return plots.png(drawing)


def turnover(result: Backtest) -> bytes:
    traded = _until_the_end(result, result.turnover.cumsum() - result.turnover.iloc[0])
    with plots.figure(size=(9.0, 2.8)) as (drawing, (ax,)):
        for name, column in traded.items():
            ax.step(column.index, column, where="post", **_style(name))
        ax.set_title("Purchases plus sales so far, as shares of wealth")
        _finish(ax)
        ax.legend(loc="upper left")
        return plots.png(drawing)


def _until_the_end(result: Backtest, table: pd.DataFrame) -> pd.DataFrame:
    return table.reindex(table.index.append(result.returns.index[-1:]), method="ffill")


def _largest(table: pd.DataFrame) -> pd.DataFrame:
    if table.shape[1] <= MOST_HOLDINGS:
        return table
    rest = table.abs().mean().sort_values(ascending=False).index[MOST_HOLDINGS - 1 :]
    return table.drop(columns=rest).assign(**{f"{len(rest)} others": table[rest].sum(axis=1)})


def _style(name: str) -> dict[str, Any]:
    emphasis = {"lw": 1.5, "zorder": 3} if name == "policy" else {"lw": 0.9}
    return {"color": _COLORS[name], "label": STRATEGIES[name], **emphasis}


def _finish(ax: Any) -> None:
    """Dates across, and percentages up."""
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:z,.6g}%")
    ax.margins(x=0)
