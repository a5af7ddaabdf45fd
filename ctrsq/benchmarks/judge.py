"""Scores of a solver's snapshots, arranged so that noise cannot pick the winner."""

from typing import Any

from ctrsq.errors import CtrsqError
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.problems import PROBLEMS
from ctrsq.evaluation.references import find_reference
from ctrsq.rollout import Actor

SCREEN_PATHS = 16_384
CONFIRM_PATHS = 131_072

Point = dict[str, Any]  # seconds, gap and se


class Judge:
    """Screens every snapshot on few paths, and scores those that matter again on fresh ones."""

    def __init__(self, row: str, steps: int | None = None) -> None:
        problem = PROBLEMS[row]
        self.env, self.risk, self.allowed_gap = problem.env(), problem.risk(), problem.allowed_gap
        self.env.steps = steps or self.env.steps
        reference = find_reference(self.env, self.risk)
        if reference is None:
            raise CtrsqError(f"There is no reference solution for {row} at {steps} steps.")
        self.reference = reference
        self.curve: list[Point] = []
        self.reached: Point | None = None  # the first snapshot confirmed within the allowed gap
        self._leader: tuple[Point, Actor] | None = None

    def score(self, actor: Actor, paths: int, seed: int) -> Point:
        gap, se = measure_gap(self.env, self.risk, actor, self.reference, paths=paths, seed=seed)
        return {"gap": gap, "se": se}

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
            best = point | self.score(actor, CONFIRM_PATHS, seed=1)
        return {
            "allowed_gap": self.allowed_gap,
            "reached": self.reached,
            "best": best,
            "curve": self.curve,
        }
