"""A retirement plan in the words of someone who has not met a risk measure."""

import math
from typing import Any

from ctrsq.envs import Retirement
from ctrsq.envs.retirement.markets import Kou, KouJumps
from ctrsq.evaluation.spending import PATHS, RULE
from ctrsq.risk import CVaR, RiskMeasure

NAMES = {"learned": "this plan", RULE: "4% rule"}
NO_FORECAST = (
    "These are assumptions, and not a forecast or advice. The plan takes them for the truth, and "
    "real markets will differ, above all in their average return. It knows nothing of taxes, of "
    "trading costs or of how long you will live."
)


def money(amount: float, size: float) -> str:
    """To about three digits of `size`, and never in powers of ten.

    >>> money(49.876, 60), money(-12345.6, 40000), money(0.04321, 0.06)
    ('49.9', '-12,346', '0.0432')
    """
    return f"{amount:z,.{max(0, 2 - math.floor(math.log10(size)))}f}"


def chance(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def mix(weights: dict[str, float]) -> str:
    return ", ".join(f"{share:.0%} {name}" for name, share in weights.items() if share >= 0.005)


def notes(figures: dict[str, Any]) -> list[str]:
    """For the terminal. There are none unless the summary is a retiree's."""
    if "plans" not in figures:
        return []
    size = max(plan["mean_withdrawal"] for plan in figures["plans"].values()) or 1.0
    subjects = "The plan", f"The 4% rule, with {mix(figures['four_percent_mix'])},"
    return [
        f"{subject} withdraws {money(plan['mean_withdrawal'], size)} a year on average. Its chance "
        f"of running out is {chance(plan['chance_of_running_out'])}, and its worst 5% of endings "
        f"average {money(plan['worst_endings'], 10 * size)}."
        for subject, plan in zip(subjects, figures["plans"].values(), strict=True)
    ]


def comparison(env: Retirement, plans: list[dict[str, float]]) -> list[list[str]]:
    """A row for each figure, with a cell for each plan."""
    yearly = max(env.limits.ceiling)
    rows = {
        "Average withdrawal a year": lambda plan: money(plan["mean_withdrawal"], yearly),
        "Share of years at your minimum": lambda plan: f"{plan['share_of_years_at_floor']:.0%}",
        "Chance of running out of money": lambda plan: chance(plan["chance_of_running_out"]),
        "Left at the end, in the middle case": lambda plan: wealth(env, plan["median_ending"]),
        "Left at the end, on average over the worst 5% of futures": (
            lambda plan: wealth(env, plan["worst_endings"])
        ),
    }
    return [[label, *map(cell, plans)] for label, cell in rows.items()]


def wealth(env: Retirement, amount: float) -> str:
    return money(amount, 10 * max(env.limits.ceiling))


def aim(env: Retirement, risk: RiskMeasure) -> str:
    if type(risk) is CVaR:
        ending = f"what is left at the end, averaged over the worst {100 * risk.tail:g}% of futures"
    else:
        ending = f"what is left at the end, as judged by {risk!r}"
    return (
        f"The plan balances two things: the total that you can expect to withdraw, and {ending}. "
        f"It gives up {env.kappa:g} of the first for each 1 of the second. A higher env.kappa "
        "makes it more careful, and a lower one more generous."
    )


def assumptions(env: Retirement) -> list[str]:
    floor, ceiling, inflow = env.limits.floor[-1], env.limits.ceiling[-1], env.limits.inflow
    saving, last = env.saving_years, env.steps - 1
    lines = [f"You start with {env.x0[0]:,.10g}. All amounts are in today's money."]
    if saving:
        lines.append(f"You pay in {inflow[0]:,.10g} at the start of each of {saving} years.")
    lines.append(
        f"You withdraw from {floor:,.10g} to {ceiling:,.10g} once a year, from year {saving} to "
        f"year {last}, and then rebalance. You never sell short or borrow to invest."
    )
    if paid := [(year, amount) for year, amount in enumerate(inflow[saving:], saving) if amount]:
        low, high = min(amount for _, amount in paid), max(amount for _, amount in paid)
        lines.append(
            f"An income of {low:,.10g}{f' to {high:,.10g}' * (high > low)} a year is paid into the "
            f"savings from year {paid[0][0]} to year {paid[-1][0]}. So a withdrawal is all that "
            "you spend, with the income included."
        )
    lines.append(
        "If the savings run out, you go on withdrawing the minimum as a debt. It grows as "
        f"{env.holdings[-1]} does{f', plus {env.debt_spread:.2%} a year' * bool(env.debt_spread)}."
    )
    lines.append(f"Fees take {env.fee:.2%} a year." if env.fee else "There are no fees.")
    if isinstance(env.market, KouJumps):
        lines += map(_asset, env.holdings, env.market.assets)
    else:
        means = zip(env.holdings, env.market.means, strict=False)
        lines.append(
            f"Each year's returns are those of twelve months drawn at random from your prices "
            f"({env.terms['history']['source']}). They average "
            f"{', '.join(f'{mean - 1:.1%} for {name}' for name, mean in means)}"
            f"{', as you set with env.mu' * (env.terms['mu'] is not None)}."
        )
    if env.cash_rate is not None:
        lines.append(f"Cash earns a sure {math.expm1(env.cash_rate):.2%} a year above inflation.")
    return [*lines, f"Years are independent of each other. {PATHS:,} futures were simulated."]


def _asset(name: str, asset: Kou) -> str:
    square = asset.sigma**2 + asset.exponent(2) - 2 * asset.exponent(1)
    swing = math.exp(asset.mu) * math.sqrt(math.expm1(square))
    jumps = f" That includes sudden jumps, about {10 * asset.intensity:.2g} in a decade."
    return (
        f"{name[0].upper()}{name[1:]} earns {math.expm1(asset.mu):.1%} a year above inflation on "
        f"average, give or take {swing:.0%} in any one year.{jumps * bool(asset.intensity)}"
    )
