"""The distribution of wealth that each risk measure leads to, on one market."""

from typing import Any

import numpy as np

from ctrsq.benchmarks.harness.jobs import Folder, Measurement
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.optimality.accuracy import train
from ctrsq.envs import Portfolio
from ctrsq.evaluation.scoring import score_policies
from ctrsq.reports import plots
from ctrsq.risk import (
    CVaR,
    Exponential,
    Linear,
    Log,
    MeanCVaR,
    MeanVariance,
    MonotoneMeanVariance,
    Power,
)

MEASURES = {
    "linear": Linear(),
    "log": Log(),
    "power, gamma=3": Power(3),
    "exponential, alpha=4": Exponential(4),
    "mv, alpha=4": MeanVariance(4),
    "mmv, alpha=4": MonotoneMeanVariance(4),
    "mean_cvar, tail=0.1, weight=0.5": MeanCVaR(0.1, 0.5),
    "cvar, tail=0.1": CVaR(0.1),
}
EDGES = np.linspace(0.0, 3.0, 91)


def run(folder: Folder, device: str) -> bool:
    jobs = [
        Measurement(f"outcomes_{name.split(',')[0]}", measure, {"name": name, "device": device})
        for name in MEASURES
    ]
    records = [record for record in folder.run(jobs) if record]
    with plots.figure(2, 4, (10, 4.4), sharex=True) as (figure, axes):
        for each, record in zip(axes, records, strict=False):
            each.stairs(record["counts"], EDGES, fill=True)
            each.axvline(record["mean"], color=plots.COLORS["optimum"], lw=1)
            each.axvline(record["cvar"], color=plots.PALETTE[5], lw=1)
            each.set(title=record["name"], yticks=[])
        figure.supxlabel("Final wealth, with its mean (black) and that of its worst tenth (red)")
        (folder.path / "outcomes.png").write_bytes(plots.png(figure))
    lines = [[r["name"], *(f"{r[key]:.3f}" for key in ("mean", "std", "cvar"))] for r in records]
    header = ["Measure", "Mean", "Standard deviation", "Mean of the worst tenth"]
    folder.write("outcomes", {"records": records}, markdown(header, lines, records))
    return len(records) == len(jobs)


def measure(name: str, device: str) -> dict[str, Any]:
    env, risk = Portfolio(min_weight=-5, steps=50), MEASURES[name]
    policy, _ = train(env, risk, "mlp", 0, device)
    outcomes = score_policies(env, risk, {name: policy}, paths=20_000)[name].outcomes
    return {
        "counts": np.histogram(outcomes.numpy(), EDGES)[0].tolist(),
        "mean": outcomes.mean().item(),
        "std": outcomes.std().item(),
        "cvar": CVaR(0.1).value(outcomes).item(),
    }
