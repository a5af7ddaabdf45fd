"""Every benchmark problem with the default settings, on several seeds."""

import statistics
from collections.abc import Sequence
from typing import Any

from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.meters import Clock, peak_megabytes
from ctrsq.benchmarks.harness.tables import gap_text, markdown
from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.benchmarks.speed.judge import CONFIRM_PATHS, Judge
from ctrsq.envs import Env
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor
from ctrsq.runs import job


def run(folder: Folder, rows: Sequence[str], seeds: int, device: str) -> bool:
    """Whether every seed of every row came within its allowed gap."""
    jobs = [
        Measurement(
            f"accuracy_{row}_{seed}",
            measure,
            {"row": row, "seed": seed, "device": device},
        )
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    by_row = {row: [record for record in records if record["row"] == row] for row in rows}
    header = ["Row", "Worst gap", "Median gap", "Allowed", "Within"]
    table = markdown(
        [*header, "Episodes", "Seconds", "Peak (MB)"],
        [_cells(row, results, seeds) for row, results in by_row.items()],
        records,
    )
    folder.write("accuracy", {"records": records}, table)
    return sum(map(_within, records)) == len(jobs)


def measure(row: str, seed: int, device: str) -> dict[str, Any]:
    problem = PROBLEMS[row]
    policy, cost = train(problem.env(), problem.risk(), problem.model, seed, device)
    return cost | Judge(row).score(policy, CONFIRM_PATHS, seed)


def train(
    env: Env,
    risk: RiskMeasure,
    model: str,
    seed: int,
    device: str,
    log: TrajectoryLog | None = None,
) -> tuple[Actor, dict[str, Any]]:
    """The policy, and what it cost. The seconds count the pilot, but not the imports."""
    clock = Clock(device)
    start = clock()
    learner = job.Job(env, risk, model, seed, device).learner(log)
    while not learner.done:
        learner.step()
    policy, seconds = learner.policy(), clock() - start
    return policy, {"seconds": seconds, "episodes": learner.episodes, "peak_mb": peak_megabytes()}


def _within(record: Record) -> bool:
    return record["gap"] <= PROBLEMS[record["row"]].allowed_gap


def _cells(row: str, records: Sequence[Record], seeds: int) -> list[str]:
    allowed, within = f"{PROBLEMS[row].allowed_gap:g}", sum(map(_within, records))
    verdict = f"{within} of {seeds}" + ("" if within == seeds else ", MISS")
    if not records:
        return [row, "failed", "", allowed, verdict, "", "", ""]
    ranked = sorted(records, key=lambda record: record["gap"])
    return [
        row,
        gap_text(ranked[-1]) if len(records) == seeds else "failed",
        gap_text(ranked[len(ranked) // 2]),
        allowed,
        verdict,
        f"{statistics.median(record['episodes'] for record in records):,.0f}",
        f"{statistics.median(record['seconds'] for record in records):.1f}",
        f"{max(record['peak_mb'] for record in records):.0f}",
    ]
