"""Tables of trials: gaps as shares of the gain, and verdicts and estimates against the truth."""

import math
from collections.abc import Sequence

from ctrsq.benchmarks.harness.jobs import Record
from ctrsq.benchmarks.harness.tables import markdown, two_digits

GOOD, VISIBLE, POOR = 0.01, 0.02, 0.04  # gaps, as shares of the gain
FACTOR = 3.0  # by which the estimate of a visible gap may be off
COLUMNS = [
    "Gap (% of gain)",
    "% of spread",
    "Own estimate",
    "Verdict",
    "Training (s)",
    "In all (s)",
]


def share(record: Record, of: str = "gain") -> float:
    return math.inf if record["gap"] is None else record["gap"] / record[of]


def percent(number: float) -> str:
    if abs(number) < 1e-4:
        return two_digits(100 * number)
    return f"{100 * number:.2f}" if abs(number) < 10 else f"{100 * number:.3g}"


def cells(record: Record) -> list[str]:
    """Under `COLUMNS`."""

    def of_gain(value: str, error: str) -> str:
        figures = [record[key] for key in (value, error) if record[key] is not None]
        return " ± ".join(percent(figure / record["gain"]) for figure in figures)

    diverged = record["gap"] is None
    return [
        "diverged" if diverged else of_gain("gap", "se"),
        "" if diverged else percent(share(record, "spread")),
        of_gain("gap_estimate", "gap_estimate_se"),
        "converged" if record["converged"] else "doubted",
        f"{record['train_seconds']:.0f}",
        f"{record['seconds']:.0f}",
    ]


def against_the_truth(records: Sequence[Record]) -> str:
    good = [record for record in records if share(record) <= GOOD]
    poor = [record for record in records if share(record) > POOR]
    visible = [record for record in records if VISIBLE < share(record) < math.inf]
    claims = {
        "Diverged": [record["gap"] is None for record in records],
        f"Over {POOR:.0%} short, and called converged": [record["converged"] for record in poor],
        f"Within {GOOD:.0%}, and doubted": [not record["converged"] for record in good],
        f"Over {VISIBLE:.0%} short, and estimated within a factor of {FACTOR:g}": [
            1 / FACTOR <= (record["gap_estimate"] or 0.0) / record["gap"] <= FACTOR
            for record in visible
        ],
        "Optimum not confirmed by simulation": [not r["optimum_confirmed"] for r in records],
    }
    rows = [[claim, f"{sum(holds)} of {len(holds)}"] for claim, holds in claims.items()]
    return markdown(["Runs", "Count"], rows, records)
