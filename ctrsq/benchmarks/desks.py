"""Option hedging and market making with the defaults, beside the best figures that are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ctrsq
from ctrsq.benchmarks import heston, trials
from ctrsq.benchmarks.jobs import Folder, Job, Record
from ctrsq.benchmarks.problems import call
from ctrsq.benchmarks.tables import markdown
from ctrsq.envs import Env, Hedging, MarketMaking
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.references import find_reference
from ctrsq.risk import CVaR, Exponential, RiskMeasure

PATHS = 1_000_000
REPLAYED_PATHS = 16_384  # where the optimal J takes most of the noise out of a score


class Row(NamedTuple):
    env: Callable[[], Env]
    risk: RiskMeasure
    target: float  # for the objective, which for a hedge is minus the price
    source: str


def _heston(cost: float = 0.0) -> Callable[[], Env]:
    return lambda: Hedging(market="heston", cost=cost)


ROWS = {
    "call-costs": Row(call.env, call.RISK, -3.012, "within 0.007 of the optimum"),
    "heston-50": Row(_heston(), CVaR(0.5), -1.93, "He, Sutter and Gonon (2025)"),
    "heston-1": Row(_heston(), CVaR(0.01), -3.49, "Buehler and others (2019)"),
    "heston-costs": Row(_heston(0.01), CVaR(0.01), -5.51, "Buehler and others (2019)"),
    "market-making": Row(MarketMaking, Exponential(0.1), 65.208, "within 0.05 of the optimum"),
}


def run(folder: Folder, rows: Sequence[str], seeds: int, paths: int, device: str) -> bool:
    """Whether every run met its row's target."""
    shared = {"paths": paths, "device": device}
    jobs = [
        Job(f"desks_{row}_{seed}", "desks.trial", {"row": row, "seed": seed} | shared)
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    records.sort(key=lambda record: rows.index(record["row"]))
    header = ["Row", "Seed", "Objective", "Target", "Met", "Its source", "Verdict", "Training (s)"]
    tables = [markdown(header, list(map(_cells, records)), records)]
    if failed := len(jobs) - len(records):
        tables.append(f"{failed} job(s) FAILED, and the table leaves them out.")
    folder.write("desks", {"records": records}, "\n\n".join(tables))
    return sum(map(_met, records)) == len(jobs)


def trial(row: str, seed: int, paths: int, device: str) -> Record:
    env, risk = ROWS[row].env(), ROWS[row].risk
    policy, record = trials.train(env, risk, seed, device)
    objective, se = _score(row, env, policy, paths, seed) if policy else (None, None)
    return record | {"objective": objective, "se": se}


def _score(row: str, env: Env, policy: ctrsq.Policy, paths: int, seed: int) -> tuple[float, float]:
    risk = ROWS[row].risk
    if row == "call-costs":
        return call.solved().score(policy, min(paths, REPLAYED_PATHS), seed)
    if isinstance(env, Hedging):
        outcomes = heston.outcomes(policy, env.schema.state_names or [], env.cost, paths, seed)
        return float(risk.score(outcomes)), float(risk.influence(outcomes).std()) / paths**0.5
    reference = find_reference(env, risk)
    assert reference is not None
    gap, se = measure_gap(env, risk, policy, reference, paths=min(paths, 65_536), seed=seed + 1)
    return reference.value - gap, se


def _met(record: Record) -> bool:
    return record["objective"] is not None and record["objective"] >= ROWS[record["row"]].target


def _cells(record: Record) -> list[str]:
    row, diverged = ROWS[record["row"]], record["objective"] is None
    return [
        record["row"],
        str(record["seed"]),
        "diverged" if diverged else f"{record['objective']:.4f} ± {record['se']:.4f}",
        f"{row.target:g}",
        "yes" if _met(record) else "MISS",
        row.source,
        "converged" if record["converged"] else "doubted",
        f"{record['train_seconds']:.0f}",
    ]
