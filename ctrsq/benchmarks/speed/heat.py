"""One solver on one problem, against the clock. It runs as a process of its own."""

from pathlib import Path
from typing import Any

from ctrsq.benchmarks import solvers
from ctrsq.benchmarks.harness.meters import Clock

FIRST_SNAPSHOT = 0.25  # seconds of training
SNAPSHOT_RATIO = 1.15


def run(
    solver: str,
    row: str,
    steps: int | None,
    seed: int,
    cap: float,
    device: str,
    overtime: float | None,
    folder: Path = Path(),
) -> dict[str, Any]:
    """Train until the solver is done or `cap` seconds have gone, start-up included.

    With `overtime`, stop at that multiple of the time that it took to reach the allowed gap. A hard
    row keeps its own `steps`, and `folder` holds its solution.
    """
    clock = Clock(device)
    solve = solvers.load(solver)
    with clock.paused():
        from ctrsq.benchmarks.speed.judge import HardJudge, Judge

        judge = Judge(row, steps) if steps else HardJudge(row, folder)
    imports = clock()
    task = solvers.Entry(
        judge.env, judge.risk, judge.budget, seed, device, lambda: clock() / cap, row
    )
    due, judged = FIRST_SNAPSHOT, 0.0
    for snapshot in solve(task):
        seconds = clock()
        if seconds - imports >= due:
            with clock.paused():
                judge.add(seconds, snapshot())
            due, judged = (seconds - imports) * SNAPSHOT_RATIO, seconds
        if seconds >= cap:
            break
        if overtime and judge.reached and seconds >= overtime * judge.reached["seconds"]:
            break
    if judged != seconds:
        judge.add(seconds, snapshot())
    return {"imports": imports, "seconds": seconds} | judge.verdict()
