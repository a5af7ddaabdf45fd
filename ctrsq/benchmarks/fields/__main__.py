"""Recompute the stored scores: `python -m ctrsq.benchmarks.fields [NAME ...]`."""

import itertools
import json
import sys

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ctrsq.benchmarks.fields import PROBLEMS
from ctrsq.benchmarks.fields.problem import STORE, Act, FieldProblem
from ctrsq.benchmarks.fields.scoring import behind, block_scores
from ctrsq.benchmarks.fields.solver import solve
from ctrsq.storage import write_text


def measure(problem: FieldProblem) -> dict[str, object]:
    """The optimum is that of the finer of two grids, and `coarse` is the other one's shortfall."""
    parts = problem.parts or [problem]
    level = torch.cat([_best_constant(part) for part in parts])
    constant = float(block_scores(problem, lambda t, x, y: level).mean())
    coarse = block_scores(problem, _joined(problem, [solve(part)[0] for part in parts]))
    acts, values = zip(*(solve(part, 1.5) for part in parts), strict=True)
    best = block_scores(problem, _joined(problem, list(acts)))
    optimum = float(best.mean())
    share, error = behind(best, coarse, optimum - constant)
    noise = behind(best, 0 * best, optimum - constant)[1]  # the unpaired standard error
    checks = {"coarse": round(share, 5), "coarse_se": round(error, 5), "noise": round(noise, 5)}
    scores = {"optimum": optimum, "constant": constant, "grid_value": sum(values)}
    return scores | checks | {"blocks": [float(f"{score:.9g}") for score in best]}


def _joined(problem: FieldProblem, acts: list[Act]) -> Act:
    apart = getattr(problem.env(), "apart", lambda x: [(None, x)])

    def joined(t: float, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([act(t, own, y) for act, (_, own) in zip(acts, apart(x), strict=True)], 1)

    return joined


def _best_constant(problem: FieldProblem) -> Tensor:
    box = problem.env().actions
    low, high = torch.tensor([box.low, box.high], dtype=torch.float64)

    def loss(share: np.ndarray, paths: int = 8000) -> float:
        level = low.lerp(high, torch.tensor(share))
        return -float(block_scores(problem, lambda t, x, y: level, paths).mean())

    shares = np.r_[np.linspace(0, 1, 41 if box.size == 1 else 11), np.geomspace(0.004, 0.06, 5)]
    start = min(
        np.array(list(itertools.product(shares, repeat=box.size))), key=lambda s: loss(s, 1000)
    )
    found = minimize(loss, start, method="Nelder-Mead", options={"maxfev": 25 * box.size})
    return low.lerp(high, torch.tensor(found.x))


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PROBLEMS):
        sys.exit(f"There is no problem {min(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    for name in sys.argv[1:] or PROBLEMS:
        record = measure(PROBLEMS[name])
        stored = json.loads(STORE.read_bytes()) | {name: record}
        lines = [f'"{key}": {json.dumps(stored[key])}' for key in PROBLEMS if key in stored]
        write_text(STORE, "{\n" + ",\n".join(lines) + "\n}\n")
        print(name, *(f"{key}={record[key]:.5g}" for key in record if key != "blocks"), flush=True)
