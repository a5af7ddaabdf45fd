"""The gap against the number of logged episodes, on the paper's market."""

import statistics
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ctrsq.benchmarks.accuracy import train
from ctrsq.benchmarks.jobs import Folder, Job
from ctrsq.benchmarks.judge import SCREEN_PATHS, Judge
from ctrsq.benchmarks.tables import markdown
from ctrsq.evaluation.holdout import training_part
from ctrsq.evaluation.recording import simulate_log
from ctrsq.rollout import State

EPISODES = (1250, 5000, 20_000)
BEHAVIOURS, MODELS = ("amounts", "weights"), ("structured", "mlp")


def run(folder: Folder, sizes: Sequence[int], seeds: int, device: str) -> bool:
    keys = ("behaviour", "model", "episodes")
    rows = [dict(zip(keys, row, strict=True)) for row in product(BEHAVIOURS, MODELS, sizes)]
    jobs = [
        Job(
            "_".join(map(str, ["logs", *row.values(), seed])),
            "logs.measure",
            row | {"seed": seed, "device": device},
        )
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    lines = []
    for row in rows:
        own = [record for record in records if row.items() <= record.items()]
        gaps = [f"{record['gap']:.4f}" for record in own] + ["failed"] * (seeds - len(own))
        seconds = f"{statistics.median(r['seconds'] for r in own):.0f}" if own else ""
        peak = f"{max(r['peak_mb'] for r in own):.0f}" if own else ""
        lines.append([*map(str, row.values()), ", ".join(gaps), seconds, peak])
    header = ["Random", "Model", "Episodes", "Gap, by seed", "Seconds", "Peak (MB)"]
    folder.write("logs", {"records": records}, markdown(header, lines, records))
    return len(records) == len(jobs)


def measure(behaviour: str, model: str, episodes: int, seed: int, device: str) -> dict[str, Any]:
    """Each seed has a log of its own, of which a part is held out as in a run."""
    judge, generator = Judge("paper"), torch.Generator().manual_seed(seed)

    def uniform_weights(state: State) -> Tensor:
        first = torch.empty_like(state.x).uniform_(-8, 4, generator=generator)
        return torch.cat([first, 1 - first], 1)

    actor = uniform_weights if behaviour == "weights" else None
    log = simulate_log(judge.env, judge.risk, episodes=episodes, seed=1000 + seed, actor=actor)
    policy, cost = train(judge.env, judge.risk, model, seed, device, log=training_part(log))
    return cost | {"episodes": episodes} | judge.score(policy, SCREEN_PATHS, seed)
