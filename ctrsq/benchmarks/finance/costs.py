"""Portfolios with proportional costs: the learned policy and its peers, on the same paths."""

import statistics
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch

from ctrsq.benchmarks.finance import rebalancing_peers
from ctrsq.benchmarks.finance.rebalancing_judge import GAMMA, Paths, follow
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.optimality.accuracy import train
from ctrsq.envs import Portfolio
from ctrsq.errors import CtrsqError
from ctrsq.risk import Power

PEERS = {
    "optimum": "The optimum",
    "cvxportfolio": "cvxportfolio",
    "fixed_band": "Best fixed band",
    "constant_mix": "Best constant mix",
    "ignoring_costs": "Ignoring costs",
}
ALLOWED = 0.03  # of the optimum's gain over the best constant mix
_SEED = 0  # of the paths that are scored


class CostCase(NamedTuple):
    assets: int
    cost: float
    paths: int  # cvxportfolio solves a programme for each step of each
    without: str  # the peer that does not apply

    def env(self) -> Portfolio:
        shares = torch.linspace(0, 1, self.assets, dtype=torch.float64)
        mu, sigma = (0.05 + 0.07 * shares, 0.15 + 0.2 * shares) if self.assets > 1 else (0.08, 0.2)
        return Portfolio(mu, sigma, 0.3, 0.02, min_weight=0, horizon=5, steps=60, cost=self.cost)


ROWS = {
    "one-stock": CostCase(1, 0.01, 8192, "cvxportfolio"),
    "assets-10": CostCase(10, 0.005, 128, "optimum"),
    "assets-20": CostCase(20, 0.005, 128, "optimum"),
}


def run(folder: Folder, rows: Sequence[str], seeds: int, device: str) -> bool:
    """Whether every job ran, and every seed came near the optimum where that is known."""
    if any(ROWS[row].without != "cvxportfolio" for row in rows) and not find_spec("cvxportfolio"):
        raise CtrsqError("The rows with many assets need a peer: pip install cvxportfolio.")
    tables: list[str] = []
    kept, passed = [], True
    for row in rows:
        jobs = [
            Measurement(f"costs_{row}_{seed}", learn, {"row": row, "seed": seed, "device": device})
            for seed in range(seeds)
        ] + [
            Measurement(f"costs_{row}_{peer}", compete, {"row": row, "peer": peer})
            for peer in PEERS
            if peer != ROWS[row].without
        ]
        records = [record for record in folder.run(jobs) if record]
        kept += [{key: each[key] for key in each if key != "terms"} for each in records]
        if len(records) < len(jobs):
            tables, passed = [*tables, f"{row}: {len(jobs) - len(records)} job(s) FAILED."], False
            continue
        learned, peers = records[:seeds], {each["peer"]: each for each in records[seeds:]}
        tables.append(_table(row, learned, peers))
        if "optimum" in peers:
            best = _paths(peers["optimum"]).value
            gain = best - _paths(peers["constant_mix"]).value
            shares = [(best - _paths(each).value) / gain for each in learned]
            tables.append(f"Gaps, of the gain: {', '.join(f'{share:.1%}' for share in shares)}.")
            passed &= max(shares) <= ALLOWED
    folder.write("costs", {"records": kept}, "\n\n".join(tables))
    return passed


def learn(row: str, seed: int, device: str) -> dict[str, Any]:
    policy, cost = train(ROWS[row].env(), Power(GAMMA), "auto", seed, device)
    return cost | _record(follow(ROWS[row].env(), policy, ROWS[row].paths, _SEED))


def compete(row: str, peer: str) -> dict[str, Any]:
    actor, settings = getattr(rebalancing_peers, peer)(ROWS[row].env())
    return {"settings": settings} | _record(follow(ROWS[row].env(), actor, ROWS[row].paths, _SEED))


def _record(paths: Paths) -> dict[str, Any]:
    return {"value": paths.value, "turnover": paths.turnover, "terms": paths.terms.tolist()}


def _paths(record: Record) -> Paths:
    return Paths(torch.tensor(record["terms"], dtype=torch.float64), record["turnover"])


def _table(row: str, learned: Sequence[Record], peers: dict[str, Record]) -> str:
    ranked = sorted(learned, key=lambda record: record["value"])
    worst, median = ranked[0], ranked[(len(ranked) - 1) // 2]
    seconds = [record["seconds"] for record in learned]
    timing = f"{statistics.median(seconds):.0f} s, at most {max(seconds):.0f} s"
    lines = [[f"ctrsq, median of {len(learned)} seed(s)", *_figures(median), "", "", timing]]
    for peer, record in peers.items():
        leads = [_paths(own).minus(_paths(record)) for own in (median, worst)]
        cells = [f"{lead:z.6f} ± {error:.6f}" for lead, error in leads]
        lines.append([PEERS[peer], *_figures(record), *cells, record["settings"]])
    header = [row, "Objective", "Turnover", "Median seed's lead", "Worst seed's lead", "Notes"]
    return markdown(header, lines, learned)


def _figures(record: Record) -> list[str]:
    return [f"{record['value']:.5f}", f"{record['turnover']:.0%}"]
