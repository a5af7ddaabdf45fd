"""A frontier in the terminal, and as a picture, a table and a page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ctrsq import storage
from ctrsq.frontiers.risk_return import Frontier
from ctrsq.reports import page, plots
from ctrsq.reports.csv_file import write_csv
from ctrsq.reports.terminal import print_table, say
from ctrsq.reports.wording import number, with_error
from ctrsq.runs.folder import REPORT, SUMMARY, write_json

Points = list[dict[str, Any]]

_LINES: dict[str, dict[str, Any]] = {
    "policy": {"label": "dynamic policy", "color": plots.COLORS["learned"], "marker": "o"},
    "constant": {
        "label": "best constant action",
        "color": plots.COLORS["best_constant"],
        "marker": "s",
        "zorder": 1.5,
    },
}
_RISKS = {"std": "standard deviation", "worst_tenth": "mean of the worst 10% of outcomes"}


def print_frontier(frontier: Frontier) -> None:
    say(f"\n{_title(frontier)}", "bold")
    print_table(*_table(frontier), labels=2)
    say(_method(frontier))


def write_frontier(folder: Path, frontier: Frontier) -> None:
    rows, parameter = frontier.rows(), frontier.parameter
    first = [
        [f"{row[parameter]:g}", row["strategy"], *(f"{a:z.3f}" for a in row["first_action"])]
        for row in rows
    ]
    parts = [
        page.table(*_table(frontier), labels=2),
        page.paragraph(_method(frontier)),
        page.heading("The action at the start"),
        page.table([parameter, "strategy", *frontier.components], first, labels=2),
    ]
    caption = f"Each point is marked with its {parameter}. Up and left is better."
    draw = partial(_picture, rows, parameter)
    write_frontier_files(folder, frontier, rows, _title(frontier), draw, caption, parts)


def write_frontier_files(
    folder: Path,
    frontier: Frontier,
    rows: Points,
    title: str,
    draw: Callable[[], bytes],
    caption: str,
    parts: list[str],
) -> None:
    parameter = frontier.parameter
    with page.dispensable("The frontier's plot"):
        storage.write_bytes(folder / "frontier.png", picture := draw())
        parts = [page.image(picture, caption), *parts]
    table = pd.DataFrame(rows)
    actions = pd.DataFrame(table.pop("first_action").tolist(), columns=frontier.components)
    write_csv(folder / "frontier.csv", pd.concat([table, actions], axis=1), index=False)
    doubts = [f"{parameter}={row[parameter]:g}: {row['doubt']}." for row in rows if row["doubt"]]
    doubts += [f"{parameter}={value:g}: {why}" for value, why in frontier.failures.items()]
    notice = page.notice("Some points did NOT converge.", doubts) if doubts else ""
    page.write_page(folder / REPORT, title, [notice, *parts])
    about = {"kind": "frontier", "parameter": parameter, "components": frontier.components}
    write_json(folder / SUMMARY, about | {"points": rows, "doubts": doubts})


def _title(frontier: Frontier) -> str:
    return f"Frontier of {type(frontier.risk).__name__}, over {frontier.parameter}"


def _method(frontier: Frontier) -> str:
    paths = next(iter(frontier.points.values())).learned.paths
    return (
        f"All on the same {paths:,} fresh paths of the env's model. The lead is in the objective, "
        f"± one standard error. Train a point with oce.{frontier.parameter}=VALUE."
    )


def _table(frontier: Frontier) -> tuple[list[str], list[list[str]]]:
    columns = [frontier.parameter, "strategy", "mean", "std", "worst 10%", "objective", "lead"]
    return columns, [
        [
            f"{row[frontier.parameter]:g}",
            row["strategy"],
            *(number(row[key], 4) for key in ("mean", "std", "worst_tenth", "objective")),
            "" if row["lead"] is None else with_error(row["lead"], row["lead_se"]),
        ]
        for row in frontier.rows()
    ]


def _picture(rows: Points, parameter: str) -> bytes:
    with plots.figure(1, 2, (9.0, 3.9), sharey=True) as (drawing, axes):
        for ax, (risk, name) in zip(axes, _RISKS.items(), strict=True):
            for strategy, style in _LINES.items():
                own = [row for row in rows if row["strategy"] == strategy]
                ax.plot([row[risk] for row in own], [row["mean"] for row in own], **style)
            if doubtful := [(row[risk], row["mean"]) for row in rows if row["doubt"]]:
                ax.plot(*zip(*doubtful, strict=True), "kx", ms=10, label="not converged")
            ax.set_xlabel(name)
            ax.margins(0.1)
            ax.locator_params(axis="x", nbins=6)
        axes[0].set_ylabel("mean outcome")
        axes[1].invert_xaxis()
        for ax, risk in zip(axes, _RISKS, strict=True):
            _mark(ax, rows, risk, parameter)
        handles = axes[0].get_legend_handles_labels()
        drawing.legend(*handles, loc="outside upper center", ncols=3)
        return plots.png(drawing)


def _mark(ax: Any, rows: Points, risk: str, parameter: str) -> None:
    """Label each line's points on its outer side, but for those that would overlap."""
    ax.autoscale_view()
    own = {name: [row for row in rows if row["strategy"] == name] for name in _LINES}
    points = {name: [(row[risk], row["mean"]) for row in own[name]] for name in own}
    places = {name: ax.transLimits.transform(points[name]) for name in own}
    upper_left_first = sorted(own, key=lambda name: (places[name] @ (1, -1)).mean())
    for name, side in zip(upper_left_first, (-1, 1), strict=True):
        taken: list[Any] = []
        for row, point, place in zip(own[name], points[name], places[name], strict=True):
            if all(abs(place - other).max() > 0.045 for other in taken):
                taken.append(place)
                ax.annotate(
                    f"{row[parameter]:.3g}",
                    point,
                    (5 * side, -7 * side),
                    textcoords="offset points",
                    color=_LINES[name]["color"],
                    ha="right" if side < 0 else "left",
                    va="center",
                )
