"""Scores of a solver's snapshots, arranged so that noise cannot pick the winner."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctrsq.benchmarks.harness import optima
from ctrsq.benchmarks.problems.hard import RACED
from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.evaluation.gap import measure_gap
from ctrsq.references import find_reference
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor

SCREEN_PATHS = 16_384
CONFIRM_PATHS = 131_072
REPLAY_COST = 16  # about so many plain paths take as long as one whose steps are replayed

Point = dict[str, Any]  # seconds, gap and se


class BaseJudge(ABC):
    """Screens every snapshot on few paths, and scores those that matter again on fresh ones."""

    def __init__(self, env: Env, risk: RiskMeasure, budget: float, allowed_gap: float) -> None:
        self.env, self.risk, self.budget, self.allowed_gap = env, risk, budget, allowed_gap
        self.curve: list[Point] = []
        self.reached: Point | None = None  # the first snapshot confirmed within the allowed gap
        self._leader: tuple[Point, Actor] | None = None

    @abstractmethod
    def score(self, actor: Actor, paths: int, seed: int) -> Point:
        """The gap and its error."""

    def add(self, seconds: float, actor: Actor) -> None:
        try:
            point = {"seconds": seconds} | self.score(actor, SCREEN_PATHS, seed=0)
            if self.reached is None and point["gap"] <= self.allowed_gap:
                point |= self.score(actor, CONFIRM_PATHS, seed=2 + len(self.curve))
                self.reached = point if point["gap"] <= self.allowed_gap else None
        except CtrsqError:  # its outcomes overflow, so it has no gap
            return
        self.curve.append(point)
        if self._leader is None or point["gap"] < self._leader[0]["gap"]:
            self._leader = point, actor

    def verdict(self) -> dict[str, Any]:
        best = None
        if self._leader is not None:
            point, actor = self._leader
            with suppress(CtrsqError):  # more paths may find one that overflows
                best = point | self.score(actor, CONFIRM_PATHS, seed=1)
        return {
            "allowed_gap": self.allowed_gap,
            "reached": self.reached,
            "best": best,
            "curve": self.curve,
        }


class Judge(BaseJudge):
    """For a row of the accuracy table."""

    def __init__(self, row: str, steps: int | None = None) -> None:
        problem = PROBLEMS[row]
        env, risk = problem.env(), problem.risk()
        env.steps = steps or env.steps
        reference = find_reference(env, risk)
        if reference is None:
            raise CtrsqError(f"There is no reference solution for {row} at {steps} steps.")
        self.reference = reference
        super().__init__(env, risk, reference.budget, problem.allowed_gap)

    def score(self, actor: Actor, paths: int, seed: int) -> Point:
        gap, se = measure_gap(self.env, self.risk, actor, self.reference, paths=paths, seed=seed)
        return {"gap": gap, "se": se}


class HardJudge(BaseJudge):
    """For a hard row, whose gaps are shares of the gain."""

    def __init__(self, row: str, folder: Path) -> None:
        self.solved, _, self.optimum = optima.load(folder, row)
        env, risk, budget = self.solved.env, self.solved.risk, self.solved.solution.budget
        super().__init__(env, risk, budget, RACED[row].allowed_share)

    def score(self, actor: Actor, paths: int, seed: int) -> Point:
        value, se = self.solved.score(actor, paths // REPLAY_COST, seed)
        if not math.isfinite(value):
            raise CtrsqError("The outcomes overflow.")
        return {
            "gap": (self.optimum.value - value) / self.optimum.gain,
            "se": se / self.optimum.gain,
        }
