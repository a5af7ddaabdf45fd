"""Problems as users bring them: large sums, long horizons, weak edges, stiff or odd dynamics."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import gap_text, markdown, two_digits
from ctrsq.benchmarks.optimality.accuracy import train
from ctrsq.envs import Box, Env, Execution, LinearQuadratic, Portfolio
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.references import find_reference
from ctrsq.risk import CVaR, Exponential, MeanVariance, Power, RiskMeasure


class TwoSpeeds(Env):
    """Running is cheap only at the speeds ±1, so the actions between them are bad."""

    def __init__(self, steps: int = 50) -> None:
        super().__init__([0.0], horizon=1.0, steps=steps, actions=Box([-1.5], [1.5]))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.full_like(x, 0.3)[:, :, None]

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -((a[:, 0] ** 2 - 1) ** 2)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return -2 * (x[:, 0] - 0.2) ** 2


class StressCase(NamedTuple):
    description: str
    env: Callable[[], Env]
    risk: RiskMeasure
    model: str = "mlp"


_FUNDS = partial(Portfolio, [0.08, 0.04], [0.18, 0.06], corr=-0.2, steps=80)
_SAVER = partial(_FUNDS, x0=1e5, contribution=12_000, horizon=20)
_LEVERED = partial(_FUNDS, x0=2e5, cash_rate=0.02, horizon=10)
_PAPER = partial(Portfolio, steps=50)
_WEAK = partial(_PAPER, [0.05, 0.055], [0.2, 0.25], corr=-0.8)
CASES = {
    "saver-cvar": StressCase(
        "20 years of saving, long-only", partial(_SAVER, min_weight=0), CVaR(0.1)
    ),
    "saver-power": StressCase("The same", partial(_SAVER, min_weight=0), Power(5)),
    "saver-mv": StressCase("The same, unlimited", _SAVER, MeanVariance(5e-6)),
    "levered": StressCase(
        "10 years with cash, unlimited", _LEVERED, MeanVariance(1e-5), "structured"
    ),
    "levered-mlp": StressCase("The same", _LEVERED, MeanVariance(1e-5)),
    "weak-edge": StressCase("A weak edge, correlation −0.8", _WEAK, MeanVariance(3)),
    "timid": StressCase("The paper's market", _PAPER, MeanVariance(100)),
    "bold": StressCase("The same", _PAPER, MeanVariance(0.02)),
    "rare-tail": StressCase("The same, limited", partial(_PAPER, min_weight=-1), CVaR(0.01)),
    "unstable": StressCase(
        "lq over 10 years",
        partial(LinearQuadratic, horizon=10, steps=200, discount=0.1),
        Exponential(0.5),
    ),
    "stiff": StressCase("execution at 1,000 steps", partial(Execution, steps=1000), Exponential(2)),
    "fast": StressCase(
        "lq with a state that decays in a few steps",
        partial(LinearQuadratic, growth=-150, gain=50, sigma=5, steps=400),
        Exponential(2),
    ),
    "two-speeds": StressCase("Two separate good actions", TwoSpeeds, Exponential(1), "generic"),
}


def run(folder: Folder, rows: Sequence[str], seeds: int, device: str) -> bool:
    jobs = [
        Measurement(f"stress_{row}_{seed}", measure, {"row": row, "seed": seed, "device": device})
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    header = ["Row", "Problem", "Measure", "Model", "Optimum", "Gap, by seed", "Worst", "Seconds"]
    lines = [_cells(row, [r for r in records if r["row"] == row], seeds) for row in rows]
    folder.write("stress", {"records": records}, markdown(header, lines, records))
    return len(records) == len(jobs)


def measure(row: str, seed: int, device: str) -> dict[str, Any]:
    _, make_env, risk, model = CASES[row]
    env = make_env()
    policy, cost = train(env, risk, model, seed, device)
    reference = find_reference(env, risk)
    assert reference is not None
    gap, se = measure_gap(env, risk, policy, reference)
    std = score_policies(env, risk, {"": reference.policy}, paths=16_384)[""].std
    return cost | {"gap": gap, "se": se, "optimum": reference.value, "std": std}


def _cells(row: str, records: Sequence[Record], seeds: int) -> list[str]:
    case = CASES[row]
    label = [row, case.description, f"`{case.risk!r}`", case.model]
    if len(records) < seeds:
        return [*label, "", "failed", "", ""]
    gaps = ", ".join(map(gap_text, records))
    worst = two_digits(100 * max(record["gap"] / record["std"] for record in records))
    seconds = statistics.median(record["seconds"] for record in records)
    return [*label, f"{records[0]['optimum']:.7g}", gaps, f"{worst}%", f"{seconds:.0f}"]
