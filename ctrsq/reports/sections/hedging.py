"""What a run's page says about an option: its price, the profit and the no-trade band."""

from typing import Any

import numpy as np
import torch

from ctrsq.envs import Hedging
from ctrsq.envs.hedging import rules
from ctrsq.evaluation.scoring import Score
from ctrsq.reports import page, plots, wording
from ctrsq.reports.sections.base import env_section, visited
from ctrsq.rollout import Actor, State
from ctrsq.runs.events import Run
from ctrsq.storage import Summary

_TRADES = (
    ("kept", 0, plots.PALETTE[6]),
    ("bought", 1, plots.PALETTE[0]),
    ("sold", -1, plots.PALETTE[5]),
)


@env_section.register
def hedging_section(
    env: Hedging, run: Run, scores: dict[str, Score], summary: Summary
) -> list[str]:
    figures = wording.simulated(summary)
    if "hedges" not in figures:
        return []
    rows = [
        [
            wording.label(name, figures),
            wording.with_error(hedge["price"], hedge["price_se"]),
            wording.with_error(hedge["costs"], hedge["costs_se"]),
        ]
        for name, hedge in figures["hedges"].items()
    ]
    neutral = wording.with_error(figures["risk_neutral_price"], figures["risk_neutral_price_se"])
    premium = figures["risk_neutral_price"] if figures["price"] is None else figures["price"]
    policy = run.learner.policy()
    band = _band(env, policy, visited(env, policy, run.job.seed), figures["comparison_aversion"])
    caption = "The shares held after each step's trade, against the spot, on fresh paths."
    if env.cost:
        caption += " Purchases stop at the lower edge of the no-trade band, and sales at the upper."
    kind = f" of the {env.option.direction}-and-out call" if env.option.direction else ""
    return [
        page.heading(f"Price and hedge{kind}"),
        page.table(["hedge", "price", "mean costs paid"], [*rows, ["risk-neutral", neutral, ""]]),
        page.image(
            _profits(scores, figures, premium),
            f"The profit of each hedge, after a premium of {wording.number(premium, 4)}.",
        ),
        page.image(band, caption),
    ]


def _profits(scores: dict[str, Score], figures: Summary, premium: float) -> bytes:
    profits = {name: np.sort(score.outcomes.numpy()) + premium for name, score in scores.items()}
    colors = plots.colors(profits)
    profits.pop("best_constant", None)
    hedged = [each for name, each in profits.items() if name != "no_hedge"]
    low, high = np.quantile(hedged, [0.001, 0.999])
    margin = 0.25 * (high - low) or 1.0
    edges = np.linspace(low - margin, high + margin, 71)
    with plots.figure(1, 2, sharex=True) as (drawing, (density, tail)):
        for name, sample in profits.items():
            density.stairs(
                np.histogram(sample, edges)[0] / len(sample), edges, color=colors[name], lw=1.4
            )
            levels = np.arange(1, len(sample) + 1) / len(sample)
            tail.plot(sample, levels, color=colors[name], label=wording.label(name, figures))
        highest = max(np.histogram(each, edges)[0].max() / len(each) for each in hedged)
        density.set_ylim(0, 1.1 * highest)  # no hedge has a spike where nothing is owed
        density.set(title="Share of paths", xlabel="profit", xlim=(edges[0], edges[-1]))
        tail.set(title="Share of paths at or below", xlabel="profit", yscale="log", ylim=(1e-3, 1))
        plots.plain_log_axis(tail.yaxis)
        tail.legend(loc="lower right")
        return plots.png(drawing)


def _band(env: Hedging, policy: Actor, moments: list[State], aversion: float | None) -> bytes:
    with plots.figure(1, len(moments), sharey=True) as (drawing, axes):
        for ax, states in zip(axes, moments, strict=True):
            states = states.at(states.x[:, 0].argsort())
            now, shares = env.columns(states.x), policy(states)[:, 0]
            if env.cost:
                direction = (shares.float() - now["position"].float()).sign()
                for label, sign, color in _TRADES:
                    those = direction == sign
                    ax.plot(
                        now["spot"][those], shares[those], ".", ms=2.5, color=color, label=label
                    )
            else:
                ax.plot(now["spot"], shares, ".", ms=2.5, label="learned")
            if env.option.expected and now.keys() <= {"spot", "position", "gains"}:
                _textbook(ax, env, states, aversion)
            ax.set(title=f"t = {states.t[0]:.3g}", xlabel="spot")
        axes[0].set_ylabel("shares")
        legend = axes[0].get_legend_handles_labels()
        drawing.legend(*legend, loc="outside upper center", ncols=5, markerscale=3)
        return plots.png(drawing)


def _textbook(ax: Any, env: Hedging, states: State, aversion: float | None) -> None:
    """Where they depend on the spot alone, the delta and the band are curves."""
    spot, style = states.x[:, 0], {"color": plots.COLORS["optimum"], "lw": 0.8}
    ax.plot(spot, rules.greeks(env, states.t, states.x)[0], label="delta", **style)
    if aversion:
        edges = torch.stack(rules.band(env, aversion, states.t, states.x), 1)
        ax.plot(spot, edges, "--", **style)[0].set_label(wording.LABELS["whalley_wilmott"])
