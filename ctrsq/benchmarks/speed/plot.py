"""The race's picture."""

import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ctrsq.benchmarks.problems.hard import RACED
from ctrsq.benchmarks.speed.standings import NAMES, Heats
from ctrsq.storage import atomic

COLOURS = {"ctrsq": "#0072B2", "backprop": "#009E73", "ppo": "#E69F00", "sac": "#CC79A7"}
COLOURS |= {"pfhedge": "#D55E00", "pfhedge_band": "#56B4E9"}
ACROSS = 3  # panels
FLOOR, CEILING = 1e-5, 10.0  # below the floor a gap is lost in its error


def plot_race(field: Heats, path: Path) -> None:
    """Gap against seconds: a panel a row, and a line a seed."""
    across, down = min(len(field), ACROSS), math.ceil(len(field) / ACROSS)
    figure = Figure(figsize=(max(6, 3.8 * across), 0.6 + 3.2 * down), layout="constrained")
    panels = [figure.add_subplot(down, across, i + 1) for i in range(len(field))]
    legend = {}
    for panel, (row, entrants) in zip(panels, field.items(), strict=True):
        for solver, heats in entrants.items():
            for heat in heats:
                seconds = [point["seconds"] for point in heat["curve"]]
                gaps = [min(max(point["gap"], FLOOR), CEILING) for point in heat["curve"]]
                (legend[NAMES[solver]],) = panel.loglog(
                    seconds, gaps, ".-", color=COLOURS[solver], linewidth=1.2, markersize=2
                )
        allowed = panel.axhline(heat["allowed_gap"], color="0.3", linestyle="--", linewidth=1)
        panel.set(title=row, xlabel="Seconds, start-up included")
        panel.set_ylabel("Gap, as a share of the gain" if row in RACED else "Gap to the optimum")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    legend["Gap allowed"] = allowed
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=130)
