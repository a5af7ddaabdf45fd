"""A retiree's frontier in the terminal, and as a picture, a table and a page."""

from pathlib import Path
from typing import Any

from ctrsq.envs import Retirement
from ctrsq.evaluation.spending import PATHS, RULE
from ctrsq.frontiers.risk_return import Frontier
from ctrsq.frontiers.risk_return_page import Points, write_frontier_files
from ctrsq.reports import page, plots
from ctrsq.reports import retirement_words as words
from ctrsq.reports.sections.retirement import COLORS
from ctrsq.reports.terminal import print_table, say

TITLE = "Spending against safety"
METHOD = (
    "Each kappa gives a plan: the higher it is, the more spending is given up for a better ending "
    f"in bad futures. All are tried in the same {PATHS:,} futures. The reference is the best plan "
    "that backward induction finds. Train the one that you like with env.kappa=VALUE."
)
_LINES: dict[str, dict[str, Any]] = {
    "policy": {"label": "plan", "color": COLORS["learned"], "marker": "o"},
    RULE: {"label": "4% rule", "color": COLORS[RULE], "marker": "s"},
    "reference": {"label": "reference", "color": plots.COLORS["optimum"], "ls": "--", "lw": 1},
}
_COLUMNS = ["kappa", "strategy", "mean withdrawal", "runs out", "middle ending", "worst 5% ending"]


def print_spending_frontier(env: Retirement, rows: Points) -> None:
    say(f"\n{TITLE}", "bold")
    print_table(_COLUMNS, _cells(env, rows), labels=2)
    say(METHOD)


def write_spending_frontier(
    folder: Path, env: Retirement, frontier: Frontier, rows: Points
) -> None:
    caption = "Each plan is marked with its kappa. Up and to the right is better."
    parts = [
        page.table(_COLUMNS, _cells(env, rows), labels=2),
        page.paragraph(METHOD),
        page.heading("What this assumes"),
        page.notice(words.NO_FORECAST),
        *map(page.paragraph, words.assumptions(env)),
    ]
    write_frontier_files(folder, frontier, rows, TITLE, lambda: _picture(rows), caption, parts)


def _cells(env: Retirement, rows: Points) -> list[list[str]]:
    return [
        [
            f"{row['kappa']:g}",
            _LINES[row["strategy"]]["label"],
            words.money(row["mean_withdrawal"], max(env.limits.ceiling)),
            words.chance(row["chance_of_running_out"]),
            *(words.wealth(env, row[key]) for key in ("median_ending", "worst_endings")),
        ]
        for row in rows
    ]


def _picture(rows: Points) -> bytes:
    with plots.figure(size=(7.0, 4.2)) as (drawing, (ax,)):
        for strategy, style in _LINES.items():
            if own := [_point(row) for row in rows if row["strategy"] == strategy]:
                ax.plot(*zip(*own, strict=True), **style)
        if doubtful := [_point(row) for row in rows if row["doubt"]]:
            ax.plot(*zip(*doubtful, strict=True), "kx", ms=10, label="not converged")
        for row in (row for row in rows if row["strategy"] == "policy"):
            label, color = f"{row['kappa']:g}", COLORS["learned"]
            ax.annotate(label, _point(row), (6, 4), textcoords="offset points", color=color)
        ax.set_xlabel("left at the end, on average over the worst 5% of futures")
        ax.set_ylabel("average withdrawal a year")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(lambda amount, _: f"{amount:z,.10g}")
        ax.margins(0.1)
        drawing.legend(loc="outside upper center", ncols=4)
        return plots.png(drawing)


def _point(row: dict[str, Any]) -> tuple[float, float]:
    return row["worst_endings"], row["mean_withdrawal"]
