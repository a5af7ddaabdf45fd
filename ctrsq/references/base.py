"""What a solver returns, and how it recognises its problem."""

from dataclasses import dataclass
from typing import TypeGuard, TypeVar

from torch import Tensor

from ctrsq.envs import Env, Portfolio, Weights
from ctrsq.rollout import Actor

T = TypeVar("T")

_DYNAMICS = ("drift", "diffusion", "next_state", "jump_rate", "jump_size", "draw_noise")
_DEFINING = (*_DYNAMICS, "reward", "neutral_reward", "terminal_reward", "utility", "score")


@dataclass(frozen=True)
class Reference:
    """The best that can be done on a problem, under the Euler scheme on the env's grid."""

    value: float
    budget: float  # the b* of the optimal outcome; 0 for a measure without a budget
    policy: Actor  # starts from a net reward of 0
    method: str  # a short phrase for users
    is_bound: bool = False  # `policy` attains `value`, but a better policy may exist
    error: float = 0.0  # an estimate of the numerical error of `value`


def behaves_as(thing: object, kind: type[T]) -> TypeGuard[T]:
    """Whether an env or a risk measure is a `kind` with none of its defining methods replaced."""
    return isinstance(thing, kind) and all(
        getattr(getattr(thing, name), "__func__", None) is getattr(kind, name)
        for name in _DEFINING
        if hasattr(kind, name)
    )


def is_plain_portfolio(env: Env) -> TypeGuard[Portfolio]:
    """With no costs, discount or groups."""
    return is_portfolio(env) and env.cost is None


def is_portfolio(env: Env) -> TypeGuard[Portfolio]:
    return behaves_as(env, Portfolio) and not env.discount and type(env.actions) is Weights


def step_index(t: Tensor, horizon: float, steps: int) -> Tensor:
    """The step that holds each time, allowing for rounding just below a step's start."""
    return (t * (steps / horizon) + 0.05).long().clamp(0, steps - 1)
