"""The race to a small gap: ctrsq, Stable-Baselines3 and backpropagation through the simulator."""

from collections.abc import Sequence

from ctrsq.benchmarks import standings
from ctrsq.benchmarks.jobs import Folder, Job

ROWS = ("paper-mlp", "cvar", "execution")
STEPS = 50
OVERTIME = {"backprop": 2.0}  # only its time to the allowed gap is compared


def run(
    folder: Folder, solvers: Sequence[str], rows: Sequence[str], seeds: int, cap: float, device: str
) -> bool:
    """Run the jobs that are missing, then report on all that the folder holds."""
    jobs = [
        Job(
            f"race_{row}_{solver}_{seed}",
            "heat.run",
            {"solver": solver, "row": row, "steps": STEPS, "seed": seed, "cap": cap}
            | {"device": device, "overtime": OVERTIME.get(solver)},
        )
        for seed in range(seeds)  # outermost, so that a race cut short still has every entrant
        for solver in solvers
        for row in rows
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
