"""One look for every plot. No window opens, and matplotlib's global settings are left alone."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from ctrsq.reports.fonts import make_legible

# Okabe and Ito's palette, which stays distinct under colour blindness
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#8C8C8C"]
COLORS = {
    "learned": PALETTE[0],
    "best_constant": PALETTE[1],
    "equal_weight": PALETTE[2],
    "optimum": "#222222",
}
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#E8E8E8",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.parse_math": False,  # names from users may hold dollar signs
}


def colors(policies: Iterable[str]) -> dict[str, str]:
    """The usual policies keep their colours, and those that an env adds take the next in turn."""
    spare = cycle([PALETTE[3], PALETTE[2], PALETTE[5], PALETTE[4]])
    return {name: COLORS.get(name) or next(spare) for name in policies}


@contextmanager
def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (9.0, 3.2), **options: Any
) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure and its axes as a flat list. Draw, and call `png`, inside the block."""
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(figsize=size, layout="constrained")
        yield drawing, list(drawing.subplots(rows, columns, squeeze=False, **options).flat)


def png(drawing: Figure) -> bytes:
    buffer = io.BytesIO()
    make_legible(drawing)
    drawing.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def plain_log_axis(axis: Any) -> None:
    """Label a logarithmic `axes.xaxis` or `axes.yaxis` without mathtext, which is switched off."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda value, _: "")
