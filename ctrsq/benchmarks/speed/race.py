"""The race to a small gap: ctrsq against backpropagation, Stable-Baselines3 and pfhedge."""

from collections.abc import Sequence

from ctrsq.benchmarks.harness import optima
from ctrsq.benchmarks.harness.jobs import Folder, Measurement
from ctrsq.benchmarks.problems import hard
from ctrsq.benchmarks.speed import heat, standings

PEERS = (  # that have been tuned for each row
    dict.fromkeys(["paper-mlp", "cvar", "execution"], ("backprop", "ppo", "sac"))
    | dict.fromkeys(hard.ROWS, ("backprop",))
    | {"call-costs": ("pfhedge", "pfhedge_band")}
)
ROWS = tuple(PEERS)
STEPS = 50  # but a hard row keeps its own
OVERTIME = {"backprop": 2.0}  # only its time to the allowed gap is compared


def run(
    folder: Folder, solvers: Sequence[str], rows: Sequence[str], seeds: int, cap: float, device: str
) -> bool:
    """Run the jobs that are missing, then report on all that the folder holds."""
    heats = [(s, row) for s in solvers for row in rows if s in ("ctrsq", *PEERS[row])]
    optima.prepare(folder, list(dict.fromkeys(row for _, row in heats if row in hard.RACED)))
    jobs = [
        Measurement(
            f"race_{row}_{solver}_{seed}",
            heat.run,
            {"solver": solver, "row": row, "seed": seed, "cap": cap, "device": device}
            | {"steps": None if row in hard.RACED else STEPS, "overtime": OVERTIME.get(solver)},
        )
        for seed in range(seeds)  # outermost, so that a race cut short still has every entrant
        for solver, row in heats
    ]
    complete = all(folder.run(jobs))
    records = folder.records("race_")
    field = standings.group(records, ROWS)
    ratios = standings.ratios(field)
    folder.write("race", {"ratios": ratios, "records": records}, standings.tables(field, ratios))
    if field:
        from ctrsq.benchmarks.speed.plot import plot_race

        plot_race(field, folder.path / "race.png")
    return complete
