"""A run's learning curve, and the distribution of its outcomes."""

from typing import Any

import numpy as np

from ctrsq.envs import Weights
from ctrsq.evaluation.scoring import Score
from ctrsq.reports import plots, wording
from ctrsq.reports.plots import COLORS
from ctrsq.runs.events import Run
from ctrsq.storage import Summary


def learning_curve(run: Run, summary: Summary) -> bytes:
    final = {key: summary[key] for key in ("objective", "gap", "gap_se")}
    rows = [*run.history[:-1], run.history[-1] | final]
    panels = [_objective]
    panels += [_gap] if summary["gap"] is not None else []
    panels += [_budget] if run.job.risk.has_budget and not run.job.risk.memoryless else []
    panels += [_residuals] if len(panels) < 3 else []
    with plots.figure(1, len(panels)) as (drawing, axes):
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax, rows, summary)
            ax.set_xlabel("iteration")
            ax.xaxis.get_major_locator().set_params(integer=True)
        return plots.png(drawing)


def outcome_distribution(run: Run, scores: dict[str, Score], figures: Summary) -> bytes:
    samples = {name: np.sort(score.outcomes.numpy()) for name, score in scores.items()}
    ends = np.array([np.quantile(sample, [0.005, 0.995]) for sample in samples.values()])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    margin = 0.05 * (high - low) + 1e-4 * abs(high) or 1.0
    edges = np.linspace(low - margin, high + margin, 71)
    peaks, colors = {}, plots.colors(samples)
    with plots.figure(1, 2, sharex=True) as (drawing, (density, cumulative)):
        for name, sample in samples.items():
            style = {"color": colors[name], "linestyle": "--" if name == "optimum" else "-"}
            shares = np.histogram(sample, edges)[0] / len(sample)
            peaks[name] = shares.max()
            density.stairs(shares, edges, linewidth=1.4, **style)
            if name == "learned":
                density.stairs(shares, edges, fill=True, alpha=0.2, color=COLORS[name])
            levels = np.arange(1, len(sample) + 1) / len(sample)
            cumulative.plot(sample, levels, label=wording.label(name, figures), **style)
        density.set(title="Share of paths", xlim=(edges[0], edges[-1]))
        density.set_ylim(0, 1.08 * min(max(peaks.values()), 3 * peaks["learned"]) or 1.0)
        cumulative.set(title="Share of paths at or below")
        cumulative.legend(loc="best")
        wealth = isinstance(run.job.env.actions, Weights) and not run.job.env.discount
        for ax in (density, cumulative):
            ax.set_xlabel("terminal wealth" if wealth else "total discounted reward")
            ax.locator_params(axis="x", nbins=6)
        return plots.png(drawing)


def _series(rows: list[dict[str, Any]], key: str) -> np.ndarray:
    """[2, N]: iterations and values."""
    points = [(row["iteration"], row[key]) for row in rows if row.get(key) is not None]
    return np.array(points, dtype=float).reshape(-1, 2).T


def _objective(ax: Any, rows: list[dict[str, Any]], summary: Summary) -> None:
    ax.plot(*_series(rows, "value"), color=plots.PALETTE[4], label="the learner's estimate")
    scored = _series(rows, "objective")
    if summary["gap"] is not None:  # as the earlier dots are, and sharper than the sample's score
        scored[1, -1] = summary["reference"] - summary["gap"]
        label = wording.label("optimum", summary)
        ax.axhline(summary["reference"], color=COLORS["optimum"], ls="--", lw=1, label=label)
    if scored.size:
        ax.plot(*scored, "o", color=COLORS["learned"], markersize=4, label="the policy's score")
    if constant := summary["policies"].get("best_constant"):
        label = wording.LABELS["best_constant"]
        ax.axhline(constant["objective"], color=COLORS["best_constant"], lw=1, label=label)
    ax.set_title("Objective")
    ax.legend(loc="best", fontsize=8)


def _gap(ax: Any, rows: list[dict[str, Any]], summary: Summary) -> None:
    (iterations, gaps), errors = _series(rows, "gap"), _series(rows, "gap_se")[1]
    ax.errorbar(iterations, gaps, errors, fmt="o-", color=COLORS["learned"], markersize=4, lw=1)
    if (gaps > 0).all():
        ax.set_yscale("log")
    else:  # noise, or a policy that beats a reference which is only a bound
        floor = max(np.median(errors), 1e-6 * np.abs(gaps).max(), 1e-12)
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(floor)))
    plots.plain_log_axis(ax.yaxis)
    ax.set_title(f"Gap to the {wording.label('optimum', summary)}")


def _budget(ax: Any, rows: list[dict[str, Any]], summary: Summary) -> None:
    ax.plot(*_series(rows, "budget"), color=COLORS["learned"])
    ax.set_title("Budget")


def _residuals(ax: Any, rows: list[dict[str, Any]], summary: Summary) -> None:
    ax.plot(*_series(rows, "residual_rms"), color=COLORS["learned"])
    ax.set(title="Martingale residual (rms)", ylim=(0, None))
