"""Each hard row and random draw, solved once, checked by simulation and kept in the run folder."""

import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import torch

from ctrsq import storage
from ctrsq.benchmarks.harness.jobs import Folder
from ctrsq.benchmarks.problems.disguise import Disguise
from ctrsq.benchmarks.problems.draws import draw
from ctrsq.benchmarks.problems.hard import RACED
from ctrsq.benchmarks.problems.solution import Solved, Tables
from ctrsq.references.best_constant import constant

Name = str | int  # a hard row, or the seed of a draw

KIND = "benchmark optimum"
CONSTANT_PATHS = 4096
CHECKS = 12  # batches of paths under the solver's policy, at most
PRECISION = 0.001  # of the gain: the standard error at which a score is sharp enough
SLACK = 0.005  # of the gain, by which a solver's policy may miss its value, beyond the noise


@dataclass(frozen=True)
class Optimum:
    """What a gap is measured against, in the plain problem's units."""

    description: str
    risk: str
    computed: float  # by the solver
    simulated: float  # the score of the solver's policy
    simulated_se: float
    constant: float  # the best constant action's score
    spread: float  # the standard deviation of the optimal policy's outcome

    @property
    def value(self) -> float:
        """A grid's value can err low, which its own policy shows by scoring more."""
        return (
            self.simulated
            if self.simulated - 3 * self.simulated_se > self.computed
            else self.computed
        )

    @property
    def se(self) -> float:
        return 0.0 if self.value == self.computed else self.simulated_se

    @property
    def gain(self) -> float:
        return self.value - self.constant

    @property
    def confirmed(self) -> bool:
        """Whether the solver's own policy attains the value."""
        return self.value - self.simulated <= 3 * self.simulated_se + SLACK * self.gain


def prepare(folder: Folder, names: Sequence[Name]) -> None:
    """Solve those that the folder lacks. No learner affects them, so `redo` keeps them."""
    folder.make("optima")
    missing = [name for name in names if not _file(folder.path, name).exists()]
    solve = partial(_solve_and_store, folder.path)
    if min(folder.processes, len(missing)) <= 1:
        list(map(solve, missing))
        return
    pool = ProcessPoolExecutor(folder.processes, get_context("spawn"))
    try:
        list(pool.map(solve, missing))
    finally:
        pool.shutdown(cancel_futures=True)


def load(folder: Path, name: Name) -> tuple[Solved, Disguise | None, Optimum]:
    stored = storage.read(_file(folder, name), KIND)
    optimum = Optimum(**stored["optimum"])
    if isinstance(name, str):
        return RACED[name].solved(stored["saved"]["tables"]), None, optimum
    drawn = draw(name, stored["saved"])
    return drawn.plain, drawn.disguise, optimum


def _solve_and_store(folder: Path, name: Name) -> None:
    print(f"Solving {_file(folder, name).stem}", file=sys.stderr, flush=True)
    torch.set_num_threads(1)
    if isinstance(name, str):
        tables: Tables = {}
        description, solved, saved = name, RACED[name].solved(tables), {"tables": tables}
        baseline = RACED[name].constant
    else:
        description, solved, _, saved = draw(name)
        baseline = solved.score(constant(solved.best_constant()), CONSTANT_PATHS)[0]
    computed = solved.solution.optimum
    estimates = solved.estimates(solved.optimal_policy, solved.solution.paths, pairs=16)
    for own in islice(estimates, CHECKS):
        if own.se <= PRECISION * (computed - baseline):
            break
    figures = computed, own.value, own.se, baseline, own.spread
    optimum = Optimum(description, type(solved.risk).__name__, *figures)
    storage.save(_file(folder, name), KIND, {"optimum": asdict(optimum), "saved": saved})


def _file(folder: Path, name: Name) -> Path:
    return folder / "optima" / (f"{name}.pt" if isinstance(name, str) else f"draw-{name}.pt")
