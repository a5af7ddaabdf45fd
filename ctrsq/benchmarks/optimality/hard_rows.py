"""Six ordinary problems that a learner can get badly wrong, trained with the defaults."""

import zlib
from collections.abc import Sequence

from ctrsq.benchmarks.harness import gaps, optima, trials
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.problems.hard import ROWS


def run(
    folder: Folder,
    rows: Sequence[str],
    seeds: int,
    runaway_paths: int,
    device: str,
    iterations: int | None = None,
) -> bool:
    """Whether every run came within its row's allowed gap, and no path that was tried ran away."""
    optima.prepare(folder, rows)
    given = {"iterations": iterations, "device": device}
    jobs = [
        Measurement(f"hard_{row}_{seed}", trials.hard, {"row": row, "seed": seed} | given)
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    records.sort(key=lambda record: rows.index(record["row"]))
    header = ["Row", "Seed", *gaps.COLUMNS, "Peak (MB)", "Within"]
    if runaway_paths:
        header += [f"Runaways in {runaway_paths:,}", "Worst (spreads)"]
        _count_runaways(folder, records, runaway_paths)
    lines = [_cells(record)[: len(header)] for record in records]
    tables = [markdown(header, lines), gaps.against_the_truth(records)]
    if failed := len(jobs) - len(records):
        tables.append(f"{failed} job(s) FAILED, and no table counts them.")
    folder.write("hard", {"records": records}, "\n\n".join(tables))
    safe = not runaway_paths or all(record.get("runaways") == 0 for record in records)
    return safe and sum(map(_within, records)) == len(jobs)


def _count_runaways(folder: Folder, records: Sequence[Record], paths: int) -> None:
    """A job's name holds a digest of its training, so that a new policy is checked anew."""
    trained = [record for record in records if record["gap"] is not None]
    jobs = [
        Measurement(
            f"runaways_{r['row']}_{r['seed']}_{paths}_{zlib.crc32(repr(r).encode()):08x}",
            trials.runaways,
            {"row": r["row"], "seed": r["seed"], "paths": paths},
        )
        for r in trained
    ]
    for record, found in zip(trained, folder.run(jobs), strict=True):
        record |= {key: found[key] for key in ("runaways", "worst")} if found else {}


def _within(record: Record) -> bool:
    return gaps.share(record) <= ROWS[record["row"]].allowed_share


def _cells(record: Record) -> list[str]:
    checked = ["", ""]
    if "runaways" in record:
        worst = "overflow" if record["worst"] is None else f"{record['worst']:.3g}"
        checked = [f"{record['runaways']:,}", worst]
    own = [f"{record['peak_mb']:.0f}", "yes" if _within(record) else "MISS", *checked]
    return [record["row"], str(record["seed"]), *gaps.cells(record), *own]
