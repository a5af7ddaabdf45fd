"""Textbook problems of many fields, whose optima are known, trained with the defaults."""

import math
from collections.abc import Sequence

from ctrsq.benchmarks.fields import PROBLEMS, shortfall
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.harness.trials import train

GOOD, BAD = 0.01, 0.05  # shares of the gain


def run(folder: Folder, rows: Sequence[str], seeds: int, device: str) -> bool:
    """Whether nine runs in ten came within 1% of the gain, and none was over 5% short."""
    jobs = [
        Measurement(f"fields_{row}_{seed}", trial, {"row": row, "seed": seed, "device": device})
        for row in rows
        for seed in range(seeds)
    ]
    records = [record for record in folder.run(jobs) if record]
    shares = [math.inf if r["shortfall"] is None else r["shortfall"] for r in records]
    good, bad = sum(s <= GOOD for s in shares), len(jobs) - sum(s <= BAD for s in shares)
    header = ["Row", "Seed", "Shortfall", "Verdict", "CPU (s)"]
    total = f"Of {len(jobs)} run(s), {good} came within {GOOD:.0%} of the gain, "
    total += f"and {bad} failed or fell over {BAD:.0%} short."
    table = markdown(header, [_cells(record) for record in records], records)
    folder.write("fields", {"records": records}, f"{table}\n\n{total}")
    return 10 * good >= 9 * len(jobs) and not bad


def trial(row: str, seed: int, device: str) -> Record:
    """The shortfall is None where there is no policy, or where its outcomes overflow."""
    policy, record = train(PROBLEMS[row].env(), PROBLEMS[row].risk, seed, device)
    share, error = shortfall(row, policy.act) if policy else (math.inf, math.inf)
    return record | ({"shortfall": share, "se": error} if share < math.inf else {"shortfall": None})


def _cells(r: Record) -> list[str]:
    short = "diverged" if r["shortfall"] is None else f"{r['shortfall']:.2%} ± {r['se']:.2%}"
    verdict = "converged" if r["converged"] else "doubted"
    return [r["row"], str(r["seed"]), short, verdict, f"{r['seconds']:.1f}"]
