"""How time and memory grow with paths, steps, log rows and assets."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.meters import Clock, peak_megabytes
from ctrsq.benchmarks.harness.tables import gap_text, markdown
from ctrsq.benchmarks.optimality.accuracy import train
from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.benchmarks.speed import heat
from ctrsq.benchmarks.speed.judge import SCREEN_PATHS, Judge
from ctrsq.envs import Portfolio
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.logs.files.format import TrajectoryLog, read_log, write_log
from ctrsq.logs.files.recording import simulate_log
from ctrsq.references import find_reference
from ctrsq.risk import MeanVariance

LOGGED_ROW = "lq"
TRAINING_CAP = 300.0


class Series(NamedTuple):
    title: str
    function: Callable[..., Record]
    varied: str
    sizes: tuple[int, ...]
    fixed: dict[str, Any]


def run(folder: Folder, names: Sequence[str], device: str) -> bool:
    records: list[Record | None] = []
    lines: list[list[str]] = []
    for name in names:
        series = SERIES[name]
        results = folder.run([_job(folder, name, size, device) for size in series.sizes])
        records += results
        lines += _lines(series, results)
    measured = [record for record in records if record]
    header = ["Work", "Size", "Seconds", "Times the first", "Peak (MB)", "Gap"]
    folder.write("scaling", {"records": measured}, markdown(header, lines, measured))
    return all(records)


def _job(folder: Folder, name: str, size: int, device: str) -> Measurement:
    series = SERIES[name]
    arguments = {series.varied: size, **series.fixed, "device": device}
    if series.varied == "rows":
        arguments["file"] = str(_log_file(folder.path, size))
    return Measurement(f"scaling_{name}_{size}", series.function, arguments)


def _lines(series: Series, results: Sequence[Record | None]) -> Iterator[list[str]]:
    first = results[0] and results[0]["seconds"]
    for size, record in zip(series.sizes, results, strict=True):
        label = [series.title, f"{size:,} {series.varied}"]
        if record is None or record["seconds"] is None:
            yield [*label, "failed" if record is None else "never", "", "", ""]
            continue
        yield [
            *label,
            f"{record['seconds']:.3g}",
            f"{record['seconds'] / first:.2f}" if first else "",
            f"{record['peak_mb']:.0f}" if "peak_mb" in record else "",
            gap_text(record) if "gap" in record else "",
        ]


def _cost(work: Callable[[], object], device: str) -> dict[str, Any]:
    """The second of two runs, so that loading a library does not flatter the ratio."""
    clock = Clock(device)
    work()
    start = clock()
    work()
    return {"seconds": clock() - start, "peak_mb": peak_megabytes()}


def scoring(paths: int, steps: int, device: str) -> dict[str, Any]:
    judge = Judge("paper", steps)
    actors = {"optimal": judge.reference.policy}
    return _cost(
        lambda: score_policies(judge.env, judge.risk, actors, paths=paths, device=device), device
    )


def time_to_gap(steps: int, device: str) -> dict[str, Any]:
    result = heat.run("ctrsq", "paper-mlp", steps, 0, TRAINING_CAP, device, overtime=1.0)
    if result["reached"] is None:
        return {"seconds": None}
    return result["reached"] | {"seconds": result["reached"]["seconds"] - result["imports"]}


def reading(rows: int, file: str, device: str) -> dict[str, Any]:
    return _cost(lambda: _read(file), device)


def log_training(rows: int, file: str, device: str) -> dict[str, Any]:
    problem = PROBLEMS[LOGGED_ROW]
    policy, cost = train(problem.env(), problem.risk(), problem.model, 0, device, log=_read(file))
    return cost | Judge(LOGGED_ROW).score(policy, SCREEN_PATHS, seed=0)


def market(assets: int, model: str, device: str) -> dict[str, Any]:
    """Mean-variance on the market of the assets-50 row, with its ranges cut into `assets`."""
    widest, risk = PROBLEMS["assets-50"].env(), MeanVariance()
    assert isinstance(widest, Portfolio)
    mu, sigma = (np.linspace(ends[0], ends[-1], assets) for ends in (widest.mu, widest.sigma))
    env = Portfolio(mu, sigma, widest.corr[0, 1], widest.cash_rate, steps=widest.steps)
    policy, cost = train(env, risk, model, 0, device)
    reference = find_reference(env, risk)
    assert reference is not None
    gap, se = measure_gap(env, risk, policy, reference)
    return cost | {"gap": gap, "se": se}


def _read(file: str) -> TrajectoryLog:
    env = PROBLEMS[LOGGED_ROW].env()
    return read_log(file, len(env.x0), env.actions.size)


def _log_file(folder: Path, rows: int) -> Path:
    """A CSV file of exploring episodes, written if it is not there."""
    path, problem = folder.resolve() / f"log_{rows}.csv", PROBLEMS[LOGGED_ROW]
    if not path.exists():
        write_log(path, simulate_log(problem.env(), problem.risk(), episodes=rows // 50, stamps=50))
    return path


_LOG_ROWS, _ASSETS = (100_000, 1_000_000), (2, 10, 50)
SERIES = {
    "paths": Series("Scoring", scoring, "paths", (200_000, 2_000_000), {"steps": 50}),
    "steps": Series("Scoring", scoring, "steps", (50, 500), {"paths": 200_000}),
    "grid": Series("Training to the allowed gap", time_to_gap, "steps", (50, 1000), {}),
    "reading": Series("Reading a log", reading, "rows", _LOG_ROWS, {}),
    "log": Series("Training on a log", log_training, "rows", _LOG_ROWS, {}),
    "assets": Series("Training, mlp", market, "assets", _ASSETS, {"model": "mlp"}),
    "assets-structured": Series(
        "Training, structured", market, "assets", _ASSETS, {"model": "structured"}
    ),
}
