"""The paper's figures."""

from typing import Any

import torch

from ctrsq.paper.experiment import TEMPERATURES, Path, Reproduction
from ctrsq.paper.identification import NAMES
from ctrsq.reports import plots
from ctrsq.reports.plots import COLORS, PALETTE

POLICIES = {"baseline": "baseline, a = 0.5", "learned": "CT-RS-q", "optimum": "optimal"}
_STYLES: dict[str, dict[str, Any]] = {
    "baseline": {"color": COLORS["equal_weight"]},
    "learned": {"color": COLORS["learned"], "lw": 2.6},
    "optimum": {"color": COLORS["optimum"], "ls": "--", "lw": 1.1},
}
_GRID = (2, 4, (10.0, 4.8))


def default_convergence(result: Reproduction) -> bytes:
    return _convergence(result, {f"run {i + 1}": path for i, path in enumerate(result.default)})


def printed_convergence(result: Reproduction) -> bytes:
    paths = {
        f"start: {start}": path
        for (start, temperature), path in result.printed.items()
        if temperature == TEMPERATURES[1]
    }
    return _convergence(result, paths)


def curves(result: Reproduction) -> bytes:
    with plots.figure(1, 2) as (drawing, axes):
        for row, title in enumerate(("Cumulative return", "Mean-variance objective")):
            for name, curve in result.curves.items():
                axes[row].plot(curve[0], curve[row + 1], label=POLICIES[name], **_STYLES[name])
            axes[row].set(title=title, xlabel="time")
        axes[0].legend()
        return plots.png(drawing)


def temporal_differences(result: Reproduction) -> bytes:
    means = result.differences.mean(-1)
    errors = 2 * result.differences.std(-1) / result.differences.shape[-1] ** 0.5
    with plots.figure(*_GRID) as (drawing, axes):
        for ax, name, x, mean, error in zip(
            axes, NAMES, result.offsets, means, errors, strict=True
        ):
            ax.axhline(0, **_STYLES["optimum"])
            ax.axvline(0, **_STYLES["optimum"])
            ax.fill_between(x, mean - error, mean + error, alpha=0.25, lw=0)
            ax.plot(x, mean, "o-", markersize=3)
            ax.set_title(name, loc="center")
            ax.locator_params(axis="x", nbins=4)
        drawing.supxlabel("the parameter less its optimum", fontsize=9)
        drawing.supylabel("its mean update in an episode", fontsize=9)
        return plots.png(drawing)


def _convergence(result: Reproduction, paths: dict[str, Path]) -> bytes:
    with plots.figure(*_GRID, sharex=True) as (drawing, axes):
        for index, (ax, name) in enumerate(zip(axes, NAMES, strict=True)):
            for color, (label, path) in zip(PALETTE, paths.items(), strict=False):
                lines = ax.plot(path.episodes, path.parameters[:, index], color=color, lw=1)
                lines[0].set_label(label)
            ax.axhline(result.optimum[index], label="optimum", **_STYLES["optimum"])
            ax.set_title(name)
            ax.locator_params(axis="x", nbins=3)
            _ignore_outliers(ax, [path.parameters[:, index] for path in paths.values()])
        drawing.supxlabel("episodes", fontsize=9)
        drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return plots.png(drawing)


def _ignore_outliers(ax: Any, series: list[torch.Tensor]) -> None:
    """A run on its way to diverging would flatten all the others."""
    values = torch.cat([each.flatten() for each in series])
    low, high = values.nanquantile(values.new_tensor([0.02, 0.98])).tolist()
    bottom, top = ax.get_ylim()
    if 0 < 10 * (high - low) < top - bottom:
        ax.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
