"""The race to a small gap: ctrsq, Stable-Baselines3 and backpropagation through the simulator."""

from collections.abc import Sequence

from ctrsq.benchmarks import optima, standings
from ctrsq.benchmarks.jobs import Folder, Job
from ctrsq.benchmarks.problems import hard

ROWS = ("paper-mlp", "cvar", "execution", *hard.ROWS)
STEPS = 50  # but a hard row keeps its own
HARD_SOLVERS = ("ctrsq", "backprop")  # the others have not been tuned for the hard rows
OVERTIME = {"backprop": 2.0}  # only its time to the allowed gap is compared


def run(
    folder: Folder, solvers: Sequence[str], rows: Sequence[str], seeds: int, cap: float, device: str
) -> bool:
    """Run the jobs that are missing, then report on all that the folder holds."""
    if set(solvers) & set(HARD_SOLVERS):
        optima.prepare(folder, [row for row in rows if row in hard.ROWS])
    jobs = [
        Job(
            f"race_{row}_{solver}_{seed}",
            "heat.run",
            {"solver": solver, "row": row, "seed": seed, "cap": cap, "device": device}
            | {"steps": None if row in hard.ROWS else STEPS, "overtime": OVERTIME.get(solver)},
        )
        for seed in range(seeds)  # outermost, so that a race cut short still has every entrant
        for solver in solvers
        for row in rows
        if row not in hard.ROWS or solver in HARD_SOLVERS
    ]
    complete = all(folder.run(jobs))
    records = folder.records("race_")
    field = standings.group(records, ROWS)
    ratios = standings.ratios(field)
    folder.write("race", {"ratios": ratios, "records": records}, standings.tables(field, ratios))
    if field:
        from ctrsq.benchmarks.plot import plot_race

        plot_race(field, folder.path / "race.png")
    return complete
