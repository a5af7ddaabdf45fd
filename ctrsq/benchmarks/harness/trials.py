"""One training on a problem with a known optimum, as a user would run it, and how it fared."""

import math
import time
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import torch

import ctrsq
from ctrsq import storage
from ctrsq.benchmarks.harness import optima
from ctrsq.benchmarks.harness.jobs import Record
from ctrsq.benchmarks.harness.meters import Clock, peak_megabytes
from ctrsq.benchmarks.harness.optima import PRECISION, Optimum
from ctrsq.benchmarks.problems.hard import ROWS
from ctrsq.benchmarks.problems.solution import Solved
from ctrsq.rollout import Actor, Simulator

BATCH = 4096  # paths
MOST_BATCHES = 32
RUNAWAY = 50.0  # spreads of the optimal outcome, below the optimum


def hard(row: str, seed: int, iterations: int | None, device: str, folder: Path) -> Record:
    """The solution is loaded after training, so that it adds nothing to the peak memory."""
    policy, record = train(ROWS[row].env(), ROWS[row].risk, seed, device, iterations)
    solved, _, optimum = optima.load(folder, row)
    if policy is not None:
        storage.save(
            _policy_file(folder, row, seed), "benchmark policy", {"policy": policy.to_data()}
        )
    return record | _judge(solved, optimum, policy, seed)


def random(draw: int, device: str, folder: Path) -> Record:
    solved, disguise, optimum = optima.load(folder, draw)
    assert disguise is not None
    policy, record = train(disguise.env(solved.env), disguise.risk(solved.risk), 0, device)
    for key in ("gap_estimate", "gap_estimate_se"):
        record[key] = record[key] and record[key] / disguise.money
    return record | _judge(solved, optimum, policy and disguise.plain_policy(policy), 0)


@torch.no_grad()
def runaways(row: str, seed: int, paths: int, folder: Path) -> Record:
    """How many fresh paths of a stored policy end far below all that the optimal one does."""
    solved, _, optimum = optima.load(folder, row)
    stored = storage.read(_policy_file(folder, row, seed), "benchmark policy")
    policy, simulator = (
        ctrsq.Policy.from_data(stored["policy"]),
        Simulator(solved.env, ~seed % 2**40),
    )
    sizes = [min(BATCH, paths - done) for done in range(0, paths, BATCH)]
    outcomes = torch.cat([simulator.outcomes(policy, simulator.start(size)) for size in sizes])
    shortfalls = ((optimum.value - outcomes) / optimum.spread).nan_to_num(math.inf, math.inf)
    return {
        "runaways": int((shortfalls > RUNAWAY).sum()),
        "worst": _finite(float(shortfalls.max())),
    }


def train(
    env: ctrsq.Env,
    risk: ctrsq.risk.RiskMeasure,
    seed: int,
    device: str,
    iterations: int | None = None,
) -> tuple[ctrsq.Policy | None, Record]:
    """A summary's `train_seconds` are wall seconds, so they give only training's share."""
    clock, settings = Clock(device), ctrsq.Settings(iterations=iterations)
    start, wall = clock(), time.perf_counter()
    summary: dict[str, Any]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ctrsq.CtrsqWarning)  # the summary holds the doubts
            result = ctrsq.train(env, risk, seed=seed, device=device, trainer=settings)
        policy, summary = result.policy, result.summary
    except ctrsq.CtrsqError as error:
        policy, summary = None, {"converged": False, "doubts": [str(error)]}
    seconds, wall = clock() - start, time.perf_counter() - wall
    kept = ("converged", "doubts", "gap_estimate", "gap_estimate_se", "iterations", "attempts")
    return policy, {key: summary.get(key) for key in kept} | {
        "seconds": seconds,
        "train_seconds": seconds * summary.get("train_seconds", wall) / wall,
        "peak_mb": peak_megabytes(),
    }


def _judge(solved: Solved, optimum: Optimum, policy: Actor | None, seed: int) -> Record:
    """The gap is None where there is no policy, or where its outcomes overflow."""
    gap = error = math.inf
    if policy is not None:
        for value, error, _ in islice(solved.estimates(policy, BATCH, seed + 1), MOST_BATCHES):
            gap = optimum.value - value
            if error <= max(PRECISION * optimum.gain, 0.03 * gap):
                break
    return {
        "gap": _finite(gap),
        "se": _finite(math.hypot(error, optimum.se)),
        "description": optimum.description,
        "risk": optimum.risk,
        "optimum": optimum.value,
        "optimum_confirmed": optimum.confirmed,
        "gain": optimum.gain,
        "spread": optimum.spread,
    }


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _policy_file(folder: Path, row: str, seed: int) -> Path:
    return folder / "jobs" / f"hard_{row}_{seed}.pt"
