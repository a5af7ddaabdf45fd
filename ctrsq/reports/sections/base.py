"""What a kind of env adds to a run's page. Register a function with `@env_section.register`."""

from functools import singledispatch
from typing import NamedTuple

import torch

from ctrsq.envs import Env
from ctrsq.evaluation.scoring import Score
from ctrsq.references.best_constant import precise_simulator
from ctrsq.rollout import Actor, State
from ctrsq.rollout.hosting import on_cpu
from ctrsq.runs.events import Run
from ctrsq.storage import Summary

MOMENTS = (0.1, 0.5, 0.9)  # shares of the horizon


@singledispatch
def env_section(env: Env, run: Run, scores: dict[str, Score], summary: Summary) -> list[str]:
    return []


class Opening(NamedTuple):
    """A title and a beginning for a page whose readers are not specialists."""

    title: str
    parts: list[str]


@singledispatch
def env_opening(env: Env, run: Run, summary: Summary) -> Opening | None:
    return None


@torch.no_grad()
def visited(env: Env, policy: Actor, seed: int, paths: int = 1024) -> list[State]:
    """The states that the policy is in at each of MOMENTS, on the CPU."""
    simulator = precise_simulator(on_cpu(env), seed)
    states = simulator.rollout(policy, simulator.start(paths)).states
    return [states.at(min(max(1, int(share * env.steps)), env.steps - 1)) for share in MOMENTS]
