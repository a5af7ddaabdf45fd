"""Option hedging and market making with the defaults, beside the best figures that are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ctrsq.benchmarks.finance import heston
from ctrsq.benchmarks.harness import trials
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.problems import call
from ctrsq.envs import Env, Hedging, MarketMaking
from ctrsq.errors import CtrsqError
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.risk import CVaR, Exponential, RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, time_grid

PATHS = 1_000_000
REPLAYED_PATHS = 16_384  # where the optimal J takes most of the noise out of a score


class DeskCase(NamedTuple):
    env: Callable[[], Env]
    risk: RiskMeasure
    target: float  # for the objective, which for a hedge is minus the price
    source: str


def _heston(cost: float = 0.0) -> Callable[[], Env]:
    return lambda: Hedging(market="heston", cost=cost)


ROWS = {
    "call-costs": DeskCase(call.env, call.RISK, -3.012, "within 0.007 of the optimum"),
    "heston-50": DeskCase(_heston(), CVaR(0.5), -1.93, "He, Sutter and Gonon (2025)"),
    "heston-1": DeskCase(_heston(), CVaR(0.01), -3.49, "Buehler and others (2019)"),
    "heston-costs": DeskCase(_heston(0.01), CVaR(0.01), -5.51, "Buehler and others (2019)"),
    "market-making": DeskCase(MarketMaking, Exponential(0.1), 65.208, "within 0.05 of the optimum"),
}


def run(folder: Folder, rows: Sequence[str], seeds: int, paths: int, device: str) -> bool:
    """Whether every run met its row's target."""
    shared = {"paths": paths, "device": device}
    jobs = [
        Measurement(f"desks_{row}_{seed}", trial, {"row": row, "seed": seed} | shared)
        for seed in range(seeds)
        for row in rows
    ]
    records = [record for record in folder.run(jobs) if record]
    records.sort(key=lambda record: rows.index(record["row"]))
    header = [
        "Row",
        "Seed",
        "Objective",
        "Target",
        "Met",
        "Its source",
        "Verdict",
        "Training (s)",
    ]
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


def _score(row: str, env: Env, policy: Actor, paths: int, seed: int) -> tuple[float, float]:
    risk = ROWS[row].risk
    if row == "call-costs":
        return call.solved().score(policy, min(paths, REPLAYED_PATHS), seed)
    if isinstance(env, Hedging):
        outcomes = heston.outcomes(policy, env.schema.state_names or [], env.cost, paths, seed)
        return float(risk.score(outcomes)), float(risk.influence(outcomes).std()) / paths**0.5
    assert isinstance(env, MarketMaking) and isinstance(risk, Exponential)
    return worth_of_quotes(env, risk.alpha, policy), 0.0


@torch.no_grad()
def worth_of_quotes(env: MarketMaking, alpha: float, policy: Actor) -> float:
    """The exact objective of a policy that ignores the gains so far, by backward recursion."""
    simulator, most = Simulator(env, dtype=torch.float64), env.max_inventory
    inventories = torch.arange(-most, most + 1, dtype=torch.float64)
    x = torch.stack([inventories, 0 * inventories], 1)
    nodes, chances = (part[:, None].expand(-1, len(x)) for part in normal_quadrature(7))
    value, times = env.terminal_reward(x), time_grid(env.horizon, env.steps)
    for step in reversed(range(env.steps)):
        state = State.start(x, float(times[step]))
        quotes = policy(state)
        if not quotes.allclose(policy(state._replace(x=x + x.new_tensor([0, 50]))), atol=1e-3):
            raise CtrsqError("The quotes depend on the gains so far.")
        end = times[step + 1]
        after, weights = simulator.replay(state, quotes[None], end, nodes[..., None], chances)
        reached = (after.x[..., 0].round().long() + most).clamp(0, 2 * most)
        totals = after.x[..., 1] + value[reached]
        value = -(weights.log() - alpha * totals).logsumexp(0)[0] / alpha
    return float(value[env.inventory + most])


def _met(record: Record) -> bool:
    return record["objective"] is not None and record["objective"] >= ROWS[record["row"]].target


def _cells(record: Record) -> list[str]:
    row, diverged = ROWS[record["row"]], record["objective"] is None
    error = f" ± {record['se']:.4f}" if record["se"] else ""
    return [
        record["row"],
        str(record["seed"]),
        "diverged" if diverged else f"{record['objective']:.4f}{error}",
        f"{row.target:g}",
        "yes" if _met(record) else "MISS",
        row.source,
        "converged" if record["converged"] else "doubted",
        f"{record['train_seconds']:.0f}",
    ]
