"""A backtest in the terminal and as a page."""

from pathlib import Path
from typing import Any

from ctrsq import checks, storage
from ctrsq.backtesting import plots
from ctrsq.backtesting.results import STRATEGIES, Backtest
from ctrsq.reports import page
from ctrsq.reports.terminal import print_table, say
from ctrsq.reports.wording import number, with_error
from ctrsq.storage import Summary

# The heading and the format of each statistic that has an interval
COLUMNS = {
    "annual_return": ("return a year", "z.1%"),
    "volatility": ("volatility", "z.1%"),
    "sharpe": ("Sharpe", "z.2f"),
    "max_drawdown": ("max drawdown", "z.1%"),
    "cvar": ("CVaR a period", "z.2%"),
    "objective": ("objective", "z,.3f"),
}
BRIEF = {
    "annual_return": "return",
    "volatility": "vol",
    "sharpe": "Sharpe",
    "max_drawdown": "drawdown",
    "cvar": "CVaR",
}
MEANS = "Each fit takes its drifts for the truth, and estimated means are the weak point."


def print_backtest(summary: Summary) -> None:
    say(f"\n{_title(summary)}", "bold")
    rows = [
        [STRATEGIES[name], *(_value(key, own[key]["value"]) for key in BRIEF), _turnover(own)]
        for name, own in summary["strategies"].items()
    ]
    print_table(["strategy", *BRIEF.values(), "turnover"], rows)
    for sentence in (
        _against_equal_weight(summary),
        _terms(summary),
        *_delistings(summary),
        MEANS,
    ):
        say(sentence)
    say(_verdict(summary), "bold red" if _doubts(summary) else "bold green")


@page.dispensable("The report")
def write_backtest_page(path: Path, result: Backtest) -> None:
    summary, doubts = result.summary, _doubts(result.summary)
    wealth = plots.wealth_and_drawdown(result)
    storage.write_bytes(path.with_name("wealth.png"), wealth)
    parts = [
        page.notice(_verdict(summary), doubts[:3], good=not doubts),
        page.paragraph(f"{_terms(summary)} {MEANS}"),
        page.paragraph(f"Holdings: {', '.join(summary['holdings'])}."),
        *map(page.paragraph, [*_late_listings(summary), *_delistings(summary)]),
        page.image(wealth, "Wealth and drawdown."),
        *_statistics(summary),
        page.heading("Weights and turnover"),
        page.image(plots.weights(result), "Between rebalancings, the weights drift."),
        page.image(plots.turnover(result), "Turnover, without the first purchase."),
        *_folds(summary),
    ]
    page.write_page(path, _title(summary), parts)


def _statistics(summary: Summary) -> list[str]:
    names, method = list(summary["strategies"]), summary["bootstrap"]
    own = _rows(summary, summary["strategies"])
    own.append(["turnover a year", *map(_turnover, summary["strategies"].values())])
    meaning = (
        f"In brackets are {method['level']:.0%} intervals from {method['resamples']:,} bootstrap "
        f"samples, in blocks of {method['block']} periods. CVaR is the mean loss in the worst "
        f"{summary['cvar_tail']:.0%} of periods. Sharpe ratios are in excess of "
        + "each period's cash rate, which averaged " * summary["cash_rate_varies"]
        + f"{summary['cash_rate'] or 0:.2%} a year."
    )
    if "objective" in _keys(summary):
        meaning += (
            f" The objective is {summary['risk']} of wealth after each whole horizon. It rests on "
            "one outcome a fold, and its interval cannot reach a loss worse than those seen."
        )
    return [
        page.heading("Statistics"),
        page.table(["", *(STRATEGIES[name] for name in names)], own),
        page.paragraph(meaning),
        page.heading("The policy less each baseline"),
        page.table(
            ["", *(STRATEGIES[name] for name in names[1:])], _rows(summary, summary["policy_minus"])
        ),
        page.paragraph(f"Both sides get the same blocks. {_against_equal_weight(summary)}"),
    ]


def _folds(summary: Summary) -> list[str]:
    columns = ["fitted from", "traded from", "training", "objective", "lead"]
    rows = [
        [
            fold["fitted_from"],
            fold["start"],
            "converged" if fold["converged"] else "NOT converged",
            number(fold["model_objective"], 4),
            with_error(fold["model_lead"], fold["model_lead_se"]),
        ]
        for fold in summary["folds"]
    ]
    meaning = (
        "The objective, and the lead over the best constant mix, are the policy's on fresh paths "
        f"of the fitted model, {'after' if summary['costs_planned'] else 'before'} costs. They "
        "show how training went, and forecast nothing."
    )
    table, notes = page.table(columns, rows, labels=3), [meaning, *_doubts(summary)]
    return [page.heading("Folds"), table, *map(page.paragraph, notes)]


def _title(summary: Summary) -> str:
    return f"Backtest under {summary['risk']}, {summary['start']} to {summary['end']}"


def _terms(summary: Summary) -> str:
    costs = sorted(checks.vector("cost", summary["cost"]))
    points = " to ".join(f"{cost * 1e4:g}" for cost in sorted({costs[0], costs[-1]}))
    planned = "plans for them" if summary["costs_planned"] else "does not plan for costs"
    return (
        f"{summary['periods_per_year']} periods a year, {summary['steps']} rebalancings in each "
        f"{summary['horizon']:g}-year horizon, and costs of {points} basis points."
        + f" The policy {planned}."
        * bool(costs[-1])
    )


def _late_listings(summary: Summary) -> list[str]:
    first_traded: dict[str, str] = {}
    for fold in summary["folds"]:
        first_traded = dict.fromkeys(fold["assets"], fold["start"]) | first_traded
    has_cash = summary["cash_rate"] is not None
    late = [
        f"{name} from {first_traded[name]}" if name in first_traded else f"{name} never"
        for name in summary["holdings"][: -1 if has_cash else None]
        if first_traded.get(name) != summary["start"]
    ]
    return [f"Traded only once they had enough history: {', '.join(late)}."] * bool(late)


def _delistings(summary: Summary) -> list[str]:
    sales = [
        f"{sale['asset']} on {sale['date']} ({sale['weight']:z.1%} of the policy's wealth)"
        for sale in summary["delistings"]
    ]
    sentence = (
        f"Sold at their last price, as their prices stop: {', '.join(sales)}. A loss after that "
        "price is not counted."
    )
    return [sentence] * bool(sales)


def _doubts(summary: Summary) -> list[str]:
    return [f"From {fold['start']}: {fold['doubt']}." for fold in summary["folds"] if fold["doubt"]]


def _verdict(summary: Summary) -> str:
    doubts, folds = len(_doubts(summary)), len(summary["folds"])
    return f"{doubts} of {folds} folds did NOT converge." if doubts else "Every fold converged."


def _against_equal_weight(summary: Summary) -> str:
    lead = summary["policy_minus"]["equal_weight"]["sharpe"]
    if lead["low"] is None:
        return "Without risk, there are no Sharpe ratios to compare."
    reading = "includes" if lead["low"] <= 0 <= lead["high"] else "excludes"
    return (
        f"The policy's Sharpe ratio less equal weight's is {_cell('sharpe', lead)}, "
        f"and that interval {reading} 0."
    )


def _keys(summary: Summary) -> list[str]:
    return [key for key in COLUMNS if key in summary["strategies"]["policy"]]


def _rows(summary: Summary, figures: dict[str, Any]) -> list[list[str]]:
    return [
        [COLUMNS[key][0], *(_cell(key, own[key]) for own in figures.values())]
        for key in _keys(summary)
    ]


def _cell(key: str, figure: dict[str, float | None]) -> str:
    value, low, high = (_value(key, figure[part]) for part in ("value", "low", "high"))
    return value if figure["low"] is None else f"{value} [{low},\u00a0{high}]"


def _value(key: str, value: float | None) -> str:
    if value is None:
        return "n/a"
    return (
        f"{value:,.0f}" if key == "objective" and abs(value) > 100 else f"{value:{COLUMNS[key][1]}}"
    )


def _turnover(figures: dict[str, Any]) -> str:
    return f"{figures['turnover']:.0%}"
