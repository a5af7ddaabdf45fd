"""The opening of a retiree's page: the plan beside the 4% rule, what to do, and the assumptions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib import ticker
from torch import Tensor

from ctrsq.envs import Retirement
from ctrsq.evaluation.spending import RULE, WORST, FourPercentRule, Lifetimes
from ctrsq.models import Policy
from ctrsq.reports import page, plots, wording
from ctrsq.reports import retirement_words as words
from ctrsq.reports.sections.base import Opening, env_opening
from ctrsq.runs.events import Run
from ctrsq.storage import Summary

COLORS = {"learned": plots.COLORS["learned"], RULE: plots.PALETTE[3]}
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_TABLES = 6  # of holdings
UNSURE = (
    "The calculation did not pass its own checks, so a better plan may exist. The figures below do "
    "describe this plan. The reasons stand under “For specialists”."
)


@env_opening.register
def retirement_opening(env: Retirement, run: Run, summary: Summary) -> Opening | None:
    if "plans" not in summary:
        return None
    policy, mix = run.learner.policy(), summary["four_percent_mix"]
    rule = FourPercentRule(env, torch.tensor(list(mix.values()), dtype=torch.float64))
    lives = {
        name: Lifetimes.of(env, actor, run.job.seed)
        for name, actor in (("learned", policy), (RULE, rule))
    }
    plans = [summary["plans"][name] for name in lives]
    parts = [
        "" if summary["converged"] else page.notice(UNSURE),
        page.paragraph(
            "This plan says each year how much to withdraw and how to invest the rest, according "
            "to what your savings are then worth. It was tried in many simulated futures, beside "
            "the 4% rule in the same futures. They rest on assumptions, and are not a forecast."
        ),
        page.table(["", *words.NAMES.values()], words.comparison(env, plans)),
        page.paragraph(
            "The worst 5% are the one future in twenty that ends poorest. A negative amount is a "
            "debt. The 4% rule withdraws 4% of the savings at retirement every year, on top of any "
            "income and within your limits. It keeps the fixed mix with which it runs out least: "
            f"{words.mix(mix)}."
        ),
        page.paragraph(words.aim(env, run.job.risk)),
        page.heading("Spending and savings, year by year"),
        page.image(
            _fans(env, lives),
            "The line is the middle case. The dark band holds half of the futures, and the light "
            "band nine in ten.",
        ),
        page.heading("If things go badly"),
        page.image(
            _bad_cases(env, lives),
            "Left: the chance that the savings have run out by each year. Right: what is left at "
            "the end in the worst 5% of futures, from the very worst on.",
        ),
        *_tables(env, policy, lives["learned"].wealth),
        page.heading("What this assumes"),
        page.notice(words.NO_FORECAST),
        *map(page.paragraph, words.assumptions(env)),
        page.heading("For specialists"),
        page.paragraph(f"{wording.headline(summary)}."),
    ]
    return Opening("A retirement plan", parts)


def _fans(env: Retirement, lives: dict[str, Lifetimes]) -> bytes:
    years = np.arange(env.steps)
    with plots.figure(2, 2, (9.0, 5.6), sharex=True, sharey="row") as (drawing, axes):
        for column, (name, (wealth, withdrawals)) in enumerate(lives.items()):
            for ax, what, paths in (
                (axes[column], "Withdrawal", withdrawals),
                (axes[2 + column], "Savings before the withdrawal", wealth[:-1]),
            ):
                when, fan = years[-len(paths) :], np.quantile(paths.numpy(), LEVELS, axis=1)
                for low, high in ((0, 4), (1, 3)):
                    ax.fill_between(when, fan[low], fan[high], color=COLORS[name], alpha=0.2, lw=0)
                ax.plot(when, fan[2], color=COLORS[name])
                ax.set_title(f"{what}: {words.NAMES[name]}")
                _money_axis(ax)
            axes[2 + column].set_xlabel("years from now")
        axes[0].set_ylim(0, 1.08 * max(env.limits.ceiling))
        return plots.png(drawing)


def _bad_cases(env: Retirement, lives: dict[str, Lifetimes]) -> bytes:
    shares = np.linspace(0.001, WORST.tail, 99)
    with plots.figure(1, 2) as (drawing, (ruin, endings)):
        for name, each in lives.items():
            style = {"color": COLORS[name], "label": words.NAMES[name]}
            ruin.plot(each.ruined(env).double().mean(1), **style)
            endings.plot(shares, np.quantile(each.wealth[-1].numpy(), shares), **style)
        ruin.set(title="Chance of having run out", xlabel="years from now")
        ruin.set_ylim(0, max(ruin.get_ylim()[1], 0.01))
        ruin.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        ruin.legend(loc="upper left")
        endings.set(title="Left at the end", xlabel="share of futures that end with less")
        endings.xaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
        _money_axis(endings)
        return plots.png(drawing)


def _money_axis(ax: Any) -> None:
    ax.axhline(0, color=plots.PALETTE[6], lw=0.8)
    ax.yaxis.set_major_formatter(lambda amount, _: f"{amount:z,.10g}")


def _tables(env: Retirement, policy: Policy, wealth: Tensor) -> list[str]:
    """The policy at round years and levels of wealth, where the paths go."""
    stride = 1 if env.steps <= 9 else 2 if env.steps <= 17 else 5 if env.steps <= 46 else 10
    years = sorted({*range(0, env.steps, stride), env.saving_years, env.steps - 1})
    low, high, usual = np.quantile(wealth[years].numpy(), [0.001, 0.999, 0.95], axis=1)
    ticks = ticker.MaxNLocator(18, steps=[1, 2, 2.5, 5, 10]).tick_values(0, usual.max())
    levels, reach = sorted({*map(float, ticks[1:]), *env.x0}), 0.499 * ticks[1]
    x = torch.tensor(levels, dtype=torch.float64)[:, None]
    actions = torch.stack([policy.act(year, x) for year in years], 1)

    def table(component: int, cell: Callable[[float], str], columns: range) -> str:
        rows = [
            [
                f"{level:,.10g}",
                *(
                    cell(float(actions[i, j, component])) * met
                    for j in columns
                    for met in [bool(low[j] - reach <= level <= high[j] + reach)]
                ),
            ]
            for i, level in enumerate(levels)
        ]
        return page.table(["savings", *(f"year {years[j]}" for j in columns)], rows)

    ceiling, count = max(env.limits.ceiling), len(years)
    parts = [
        page.heading("What to withdraw"),
        page.paragraph(
            "Find the year, and what your savings are worth before that year's income and "
            "withdrawal. A cell is blank where the plan hardly ever leads. For any other year or "
            "amount, use ctrsq allocate."
        ),
        table(
            0,
            lambda amount: words.money(amount, ceiling),
            range(years.index(env.saving_years), count),
        ),
        page.heading("What to hold"),
        page.paragraph(
            "After the withdrawal, rebalance to these shares. A plan tends to take most risk when "
            "the savings are short, as only growth can then avoid a debt. Where they are ample, "
            "its aim is met under almost any mix, so do not read much into those cells."
        ),
    ]
    largest = actions[..., 1:-1].mean((0, 1)).argsort(descending=True)[:MOST_TABLES]
    for index in sorted(largest.tolist()):
        parts.append(page.paragraph(f"The share in {env.holdings[index]}:"))
        parts.append(table(1 + index, "{:z.0%}".format, range(count - 1)))
    rest = [name for index, name in enumerate(env.holdings) if index not in largest]
    return [*parts, page.paragraph(f"The rest is in {', '.join(rest)}.")]
