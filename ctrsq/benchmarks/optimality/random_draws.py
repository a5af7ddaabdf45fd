"""Problems drawn at random, whose optima are known, trained with the defaults."""

import math
from collections.abc import Sequence

from ctrsq.benchmarks.harness import gaps, optima, trials
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.problems.draws import FAMILIES, family_of

QUANTILES = {"Median": 0.5, "75%": 0.75, "90%": 0.9, "Worst": 1.0}


def run(folder: Folder, draws: range, device: str) -> bool:
    """Whether every job ran. One whose training diverged did run, and counts as the worst."""
    optima.prepare(folder, draws)
    jobs = [Measurement(f"random_{n}", trials.random, {"draw": n, "device": device}) for n in draws]
    records = [record for record in folder.run(jobs) if record]
    lines = [[str(r["draw"]), _problem(r), r["risk"], *gaps.cells(r)] for r in records]
    tables = [
        markdown(["Draw", "Problem", "Measure", *gaps.COLUMNS], lines),
        _distribution(records),
        gaps.against_the_truth(records),
    ]
    if failed := sorted(set(draws) - {record["draw"] for record in records}):
        tables.append(f"The jobs of these draws FAILED, and no table counts them: {failed}.")
    folder.write("random", {"records": records}, "\n\n".join(tables))
    return not failed


def _problem(record: Record) -> str:
    return record["description"] + " (optimum unconfirmed)" * (not record["optimum_confirmed"])


def _distribution(records: Sequence[Record]) -> str:
    groups = {"all": list(records)} | {
        family.__name__.replace("_", " "): [r for r in records if family_of(r["draw"]) is family]
        for family in FAMILIES
    }
    lines = [
        [name, of, *_quantiles(sorted(gaps.share(record, of) for record in group))]
        for of in ("gain", "spread")
        for name, group in groups.items()
        if group
    ]
    return markdown(["Family", "Gap in % of", f"Within {gaps.GOOD:.0%}", *QUANTILES], lines)


def _quantiles(shares: Sequence[float]) -> list[str]:
    ranked = [shares[math.ceil(level * len(shares)) - 1] for level in QUANTILES.values()]
    within = f"{sum(share <= gaps.GOOD for share in shares)} of {len(shares)}"
    return [within, *("diverged" if math.isinf(s) else gaps.percent(s) for s in ranked)]
