"""Retirement plans, trained with the defaults, against the best published scores."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import ctrsq
from ctrsq.benchmarks.finance.retiree_paths import TAIL, Asset, SpendingRule, TwoAssets, terms
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.meters import Clock
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.envs.retirement.options import KOU_KEYS
from ctrsq.references import find_reference
from ctrsq.rollout import Actor, State

PATHS = 4_000_000
MARGIN = 0.002  # the share of a published optimum by which a plan may fall short

# Chen and Dang (2026); and Chen, Shirazi, Forsyth and Li (2023).
BILLS = TwoAssets(Asset(0.0774, 0.1202, 0.3243, 0.3793, 7.7209, 5.9989), Asset(0.0126))
BONDS = TwoAssets(
    Asset(0.0877, 0.1459, 0.3191, 0.2333, 4.3608, 5.504),
    Asset(0.0239, 0.0538, 0.3830, 0.6111, 16.19, 17.27),
    0.04554,
)


class RetireeCase(NamedTuple):
    market: TwoAssets
    kappa: float
    published: float
    target: float

    def env(self) -> ctrsq.Retirement:
        stock, safe, correlation = self.market
        assets = [stock, safe] if safe.sigma else [stock]
        keys: dict[str, Any] = dict(zip(KOU_KEYS, zip(*assets, strict=True), strict=True))
        keys |= {"cash_rate": None, "corr": correlation} if safe.sigma else {"cash_rate": safe.mu}
        return ctrsq.Retirement(kappa=self.kappa, **keys)


ROWS = {
    "retiree": [RetireeCase(BILLS, 1.0, 1605.2, 1607.0)],
    "retiree-bonds": [
        RetireeCase(BONDS, kappa, best, best * (1 - MARGIN))
        for kappa, best in ((0.2, 1674.4), (1.0, 1568.5), (5.0, 1612.2))
    ],
}


def run(folder: Folder, rows: Sequence[str], seeds: int, paths: int, device: str) -> bool:
    """Whether every run reached its target."""
    jobs = [
        Measurement(
            f"retirement_{row}_{case.kappa:g}_{seed}",
            measure,
            {"row": row, "kappa": case.kappa, "seed": seed, "paths": paths, "device": device},
        )
        for row in rows
        for case in ROWS[row]
        for seed in range(seeds)
    ]
    records = [record for record in folder.run(jobs) if record]
    header = ["Row", "κ", "Seed", "Score", "Published", "Induction", "Behind its policy"]
    header += ["Training (s)", "In all (s)", "Converged", "Target"]
    tables = [markdown(header, list(map(_cells, records)), records)]
    if failed := len(jobs) - len(records):
        tables.append(f"{failed} job(s) FAILED, and the table leaves them out.")
    folder.write("retirement", {"records": records}, "\n\n".join(tables))
    return sum(record["score"] >= record["target"] for record in records) == len(jobs)


def measure(row: str, kappa: float, seed: int, paths: int, device: str) -> Record:
    """A summary's `train_seconds` are wall seconds, so they give only training's share."""
    (case,) = (each for each in ROWS[row] if each.kappa == kappa)
    env, risk, clock = case.env(), ctrsq.CVaR(TAIL), Clock(device)
    start, wall = clock(), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ctrsq.CtrsqWarning):
        result = ctrsq.train(env, risk, seed=seed, device=device)
    seconds, wall = clock() - start, time.perf_counter() - wall
    reference = find_reference(env, risk)
    assert reference is not None
    rules = {"learned": as_rule(result.policy), "reference": as_rule(reference.policy)}
    learned, best = terms(rules, case.market, kappa, paths, seed).values()
    return {
        "score": learned.mean(),
        "score_se": learned.std() / math.sqrt(paths),
        "behind": (best - learned).mean(),
        "behind_se": (best - learned).std() / math.sqrt(paths),
        "induction": reference.value,
        "published": case.published,
        "target": case.target,
        "converged": result.summary["converged"],
        "train_seconds": seconds * result.summary["train_seconds"] / wall,
        "seconds": seconds,
    }


def as_rule(actor: Actor) -> SpendingRule:
    def rule(year: int, wealth: np.ndarray) -> np.ndarray:
        return actor(State.start(torch.from_numpy(wealth)[:, None], float(year))).numpy()

    return rule


def _cells(record: Record) -> list[str]:
    reached = "reached" if record["score"] >= record["target"] else "MISSED"
    return [
        record["row"],
        f"{record['kappa']:g}",
        str(record["seed"]),
        f"{record['score']:.1f} ± {record['score_se']:.1f}",
        f"{record['published']:.1f}",
        f"{record['induction']:.1f}",
        f"{record['behind']:z.2f} ± {record['behind_se']:.2f}",
        f"{record['train_seconds']:.0f}",
        f"{record['seconds']:.0f}",
        "yes" if record["converged"] else "no",
        f"{record['target']:.1f}, {reached}",
    ]
