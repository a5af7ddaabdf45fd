"""A picture of each built-in problem, from the command that the manual's gallery gives for it."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import ctrsq.market.env  # noqa: F401 (a stored env may be a market)
from ctrsq.api import load
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.envs import Env
from ctrsq.references.best_constant import constant
from ctrsq.reports import plots, wording
from ctrsq.rollout import Actor, Simulator
from ctrsq.runs.folder import read_policy_file, read_summary

PATHS = 20_000  # for the histograms
DOTS = 4000  # decisions that are drawn
TALLEST = 2.5  # times the policy's tallest bar, so that a riskless baseline does not flatten it


class Example(NamedTuple):
    options: str  # of ctrsq train, besides the env
    outcome: str  # this and the next two label the axes
    state: str  # the state's first component
    action: str
    component: int = 0  # of the action


EXAMPLES = {
    "portfolio": Example(
        "env.min_weight=-3 env.steps=50 oce=mv oce.alpha=4",
        "final wealth",
        "wealth",
        "weight of asset 2",
        component=1,
    ),
    "market": Example(
        "env.prices=prices.csv oce=mv oce.alpha=8", "final wealth", "wealth", "weight of stocks"
    ),
    "retirement": Example("", "withdrawals plus final wealth", "wealth", "withdrawal"),
    "hedging": Example(
        "env.cost=0.005 oce=exponential", "profit before the premium", "spot", "shares held"
    ),
    "execution": Example(
        "oce=exponential oce.alpha=4", "gain over the starting price", "inventory", "selling rate"
    ),
    "market_making": Example(
        "oce=exponential oce.alpha=0.1", "profit", "inventory", "depth of the bid"
    ),
    "lq": Example("oce=exponential", "total reward", "state", "action"),
}


def arguments(name: str) -> list[str]:
    return ["train", f"env={name}", *EXAMPLES[name].options.split()]


def run(folder: Folder, names: Sequence[str], device: str) -> bool:
    jobs = [
        Measurement(f"gallery_{name}", measure, {"name": name, "device": device}) for name in names
    ]
    records = [record for record in folder.run(jobs) if record]
    header = ["Problem", "Objective", "Best constant action", "Verdict"]
    table = markdown(header, list(map(_cells, records)), records)
    folder.write("gallery", {"records": records}, table)
    return len(records) == len(jobs)


def measure(name: str, device: str, folder: Path) -> dict[str, Any]:
    with TemporaryDirectory() as scratch:
        _make_up_prices().to_csv(Path(scratch, "prices.csv"))
        command = [sys.executable, "-m", "ctrsq", *arguments(name), f"device={device}"]
        subprocess.run([*command, "hydra.run.dir=run"], cwd=scratch, stdout=sys.stderr, check=True)
        trained = Path(scratch, "run")
        env, policy = Env.from_spec(read_policy_file(trained)["env"]), load(trained)
        summary = read_summary(trained) or {}
    fixed = constant(torch.tensor(summary["policies"]["best_constant"]["action"]))
    (folder / f"gallery-{name}.png").write_bytes(picture(EXAMPLES[name], env, policy, fixed))
    return {key: summary[key] for key in ("policies", "converged", "doubts")}


@torch.no_grad()
def picture(example: Example, env: Env, policy: Actor, fixed: Actor) -> bytes:
    """The policy's decisions on fresh paths, and its outcomes beside a constant action's."""
    simulator = Simulator(env, seed=1)
    states, actions = simulator.rollout(policy, simulator.start(DOTS // env.steps))
    outcomes = {}
    for name, actor in (("best_constant", fixed), ("learned", policy)):
        totals = simulator.totals(actor, simulator.start(PATHS))
        outcomes[name] = (totals.outcomes + totals.neutral).numpy()
    low, high = np.quantile(list(outcomes.values()), [0.005, 0.995])
    edges = np.linspace(low, high, 71)
    with plots.figure(1, 2, (7.0, 2.5)) as (figure, (left, right)):
        x, a = states.x[:-1, :, 0], actions[..., example.component]
        dots = left.scatter(x, a, s=3, c=states.t[:-1], lw=0)
        figure.colorbar(dots, pad=0.02).ax.set_title("time", fontsize=9)
        left.set(xlabel=example.state, ylabel=example.action)
        for name, values in outcomes.items():
            style = {"color": plots.COLORS[name], "label": wording.LABELS[name]}
            right.hist(values, edges, alpha=0.6, histtype="stepfilled", **style)
        tallest = TALLEST * np.histogram(outcomes["learned"], edges)[0].max()
        right.set(xlabel=example.outcome, yticks=[], ylim=(0, min(right.get_ylim()[1], tallest)))
        right.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=2)
        return plots.png(figure)


def _make_up_prices() -> pd.DataFrame:
    """Those of the tutorial on price files."""
    dates = pd.bdate_range("2016-01-01", "2023-12-31", name="Date")
    random = np.random.default_rng(0)
    moves = random.normal([3e-4, 1e-4, 2e-4], [0.011, 0.004, 0.009], (len(dates), 3))
    return pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates, ["Stocks", "Bonds", "Gold"])


def _cells(record: Record) -> list[str]:
    scores = (record["policies"][name] for name in ("learned", "best_constant"))
    figures = (wording.with_error(score["objective"], score["objective_se"]) for score in scores)
    return [record["name"], *figures, "converged" if record["converged"] else "doubted"]
