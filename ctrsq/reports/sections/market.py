"""What a run's page says about a market that was estimated from prices."""

from ctrsq.evaluation.scoring import Score
from ctrsq.market.env import Market
from ctrsq.reports import page
from ctrsq.reports.sections.base import env_section
from ctrsq.runs.events import Run
from ctrsq.storage import Summary


@env_section.register
def market_section(
    market: Market, run: Run, scores: dict[str, Score], summary: Summary
) -> list[str]:
    weights = run.learner.policy().act(0.0, [market.x0])[0].tolist()
    drifts, volatilities = market.returns.value.tolist(), [*market.sigma, 0.0]
    rows = [
        [name, *(f"{figure:z.1%}" for figure in figures)]
        for name, *figures in zip(market.holdings, drifts, volatilities, weights, strict=False)
    ]
    noise = "blocks of real returns" if market.overrides("draw_noise") else "normal returns"
    return [
        page.heading("Market"),
        page.table(["holding", "drift a year", "volatility a year", "weight at the start"], rows),
        page.paragraph(
            f"Fitted on {market.period}, at {market.periods_per_year} periods a year, and "
            f"simulated with {noise}. Every score above takes these drifts for the truth, and "
            "estimated means are the weak point. ctrsq backtest tries the method on unseen prices."
        ),
    ]
