"""What a run's page says about a market maker: the quotes against the inventory."""

import torch

from ctrsq.envs import MarketMaking
from ctrsq.evaluation.scoring import Score
from ctrsq.reports import page, plots, wording
from ctrsq.reports.sections.base import env_section, visited
from ctrsq.rollout import State
from ctrsq.runs.events import Run
from ctrsq.storage import Summary

_SIDES = (("bid", -1, plots.PALETTE[0]), ("ask", 1, plots.PALETTE[5]))


@env_section.register
def market_making_section(
    env: MarketMaking, run: Run, scores: dict[str, Score], summary: Summary
) -> list[str]:
    if (aversion := wording.simulated(summary).get("comparison_aversion")) is None:
        return []
    policy = run.learner.policy()
    moments = visited(env, policy, run.job.seed)
    with plots.figure(1, len(moments), sharey=True) as (drawing, axes):
        for ax, line in zip(axes, map(_each_inventory, moments), strict=True):
            inventory, learned = line.x[:, 0], policy(line)
            others = {
                wording.LABELS["avellaneda_stoikov"]: (
                    ":",
                    env.approximate_quotes(aversion, line.t, line.x),
                )
            }
            others |= {"optimum": ("--", run.reference.policy(line))} if run.reference else {}
            for side, (name, sign, color) in enumerate(_SIDES):
                ax.plot(inventory, sign * learned[:, side], "o-", ms=3, color=color, label=name)
            for name, (dashes, depths) in others.items():
                quotes = depths * depths.new_tensor([sign for _, sign, _ in _SIDES])
                drawn = ax.plot(inventory, quotes, dashes, color=plots.COLORS["optimum"], lw=1)
                drawn[0].set_label(name)
            ax.set(title=f"t = {line.t[0]:.3g}", xlabel="inventory")
            ax.xaxis.get_major_locator().set_params(integer=True)
        axes[0].set_ylabel("quote less the mid price")
        drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        picture = plots.png(drawing)
    caption = (
        "The learned quotes at three times, over the inventories that are visited, with the gains "
        f"so far at their median. The approximate quotes are for a risk aversion of {aversion:.3g}."
    )
    return [page.heading("Quotes"), page.image(picture, caption)]


def _each_inventory(states: State) -> State:
    low, high = (round(float(end)) for end in states.x[:, 0].aminmax())
    levels = torch.arange(low, high + 1).to(states.x)
    line = states.map(lambda field: field.median(0).values.expand(len(levels), *field.shape[1:]))
    return line._replace(x=torch.column_stack([levels, line.x[:, 1:]]))
