"""The race's entrants. Each is imported in its own process, and pays for its own imports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module

from ctrsq.envs import Env
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor

MODULES = {"ctrsq": "martingale", "backprop": "backprop", "ppo": "sb3", "sac": "sb3"}
MODULES |= {"pfhedge": "pfhedge", "pfhedge_band": "pfhedge"}


@dataclass(frozen=True)
class Entry:
    env: Env
    risk: RiskMeasure
    budget: float  # the optimal one, a gift to the peers that ctrsq does not read
    seed: int
    device: str
    spent: Callable[[], float]  # the share of the time cap that has gone
    row: str = ""  # for which a peer may have been tuned


Snapshot = Callable[[], Actor]  # a frozen copy of the greedy policy
Solver = Callable[[Entry], Iterator[Snapshot]]  # yields after every short piece of training


def load(name: str) -> Solver:
    return getattr(import_module(f"{__name__}.{MODULES[name]}"), name)
