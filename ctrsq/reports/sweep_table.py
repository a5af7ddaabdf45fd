"""One table for a sweep: a row for each setting, with the mean and the spread over its seeds."""

import csv
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from ctrsq import storage
from ctrsq.reports import wording
from ctrsq.reports.terminal import print_table, say
from ctrsq.reports.text import visible
from ctrsq.runs.folder import read_summary

RESULTS = "results.csv"
_SHOWN = ("objective", "gap", "gap_estimate", "train_seconds")
_STORED = ("objective_se", "gap", "gap_se", "mean", "std", "value", "train_seconds", "converged")
_ESTIMATE = ("gap_estimate", "gap_estimate_se")  # last in the file, so that no column moves


@dataclass
class SweepJob:
    """What became of one job."""

    number: int
    overrides: list[str]
    folder: str
    objective: float | None
    error: str | None


def report_sweep(records: list[SweepJob], folder: Path) -> None:
    """Print the table, and write a row for each job to results.csv."""
    keys = _swept_keys(records)
    jobs = [_figures(record) | {"keys": _keys(record)} for record in records]
    _write_csv(folder / RESULTS, keys, jobs)
    settings = [key for key in keys if key != "seed"]
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for job in jobs:
        groups.setdefault(tuple(job["keys"].get(key, "") for key in settings), []).append(job)
    shown = [name for name in _SHOWN if any(job[name] is not None for job in jobs)]
    rows = [[*values, *_cells(group, shown)] for values, group in groups.items()]
    say("\nSweep results: mean ± standard deviation over seeds", "bold")
    print_table([*settings, "finished", "converged", *shown], rows, labels=len(settings))
    for record in records:
        if record.error:
            say(f"Job {record.number} ({' '.join(record.overrides)}): {record.error}", "red")
    say(f"Sweep folder: {folder}")


def _keys(record: SweepJob) -> dict[str, str]:
    pairs = (override.partition("=") for override in record.overrides)
    return {key.lstrip("+"): value for key, _, value in pairs}


def _swept_keys(records: list[SweepJob]) -> list[str]:
    given = [_keys(record) for record in records]
    keys = dict.fromkeys(key for each in given for key in each)
    return [key for key in keys if len({each.get(key) for each in given}) > 1]


def _figures(record: SweepJob) -> dict[str, Any]:
    summary = {} if record.error else read_summary(Path(record.folder)) or {}
    return vars(record) | {name: summary.get(name) for name in _STORED + _ESTIMATE}


def _cells(group: list[dict[str, Any]], shown: list[str]) -> list[str]:
    finished = [job for job in group if not job["error"]]
    verdicts = [job["converged"] for job in finished if job["converged"] is not None]
    cells = [
        f"{len(finished)}/{len(group)}",
        f"{sum(verdicts)}/{len(verdicts)}" if verdicts else "",
    ]
    for name in shown:
        values = [job[name] for job in finished if job[name] is not None]
        spread = stdev(values) if len(values) > 1 else None
        if values and name == "objective":
            cells.append(wording.with_error(fmean(values), spread))
        else:
            figures = [fmean(values), spread] if values else []
            cells.append(" ± ".join(wording.number(x, 3) for x in figures if x is not None))
    return cells


def _write_csv(path: Path, keys: list[str], jobs: list[dict[str, Any]]) -> None:
    names = ["objective", *_STORED, "error", "folder"]
    with storage.atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["job", *keys, *names, "format_version", *_ESTIMATE])
        for job in jobs:
            cells = [*map(job["keys"].get, keys), *map(job.get, names)]
            cells = [visible(cell) if isinstance(cell, str) else cell for cell in cells]
            writer.writerow(
                [job["number"], *cells, storage.FORMAT_VERSION, *map(job.get, _ESTIMATE)]
            )
