"""A user's env as the numerical methods need it: on the CPU, and with its failures marked."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator

T = TypeVar("T")

_DTYPES = (torch.float64, torch.float32)
# What a subclass may write. A method that is added to `Env` is covered with no change here.
_METHODS = [
    name
    for name, member in vars(Env).items()
    if inspect.isfunction(member) and not name.startswith("_") and name != "overrides"
]


def on_cpu(env: Env) -> Env:
    """The env, or if it holds tensors on a GPU, a copy whose methods go there and back."""
    if not (torch.cuda.is_available() and isinstance(env, Env)) or any(
        _runs(env, dtype) for dtype in _DTYPES
    ):
        return env
    current = torch.cuda.current_device()
    indices = sorted(range(torch.cuda.device_count()), key=lambda index: index != current)
    for index, dtype in product(indices, _DTYPES):
        visit = partial(_visit, torch.device("cuda", index), dtype)
        if _runs(moved := _wrapped(env, _written(env), visit), torch.float64):
            return moved
    return env


def attempt(
    aim: str, method: Callable[[Env, RiskMeasure], T | None], env: Env, risk: RiskMeasure
) -> T | None:
    """Run a method whose nodes may lie far outside the states that the user's code was written for.

    If that code raises there, the result is None and a warning. Any other error is a fault of the
    method, and is not caught.
    """
    env = on_cpu(env)
    try:
        return method(_wrapped(env, _written(env), _marked), _wrapped(risk, ["utility"], _marked))
    except CtrsqError as error:
        warn(f"{aim} was given up, far beyond the usual states or actions. {error}")
        return None


def _runs(env: Env, dtype: torch.dtype) -> bool:
    try:
        Simulator(env, dtype=dtype).noise(1)
    except (CtrsqError, RuntimeError):
        return False
    return True


def _written(env: Env) -> list[str]:
    return [name for name in _METHODS if env.overrides(name)]


def _wrapped(thing: T, names: list[str], wrapper: Callable[..., Any]) -> T:
    """A copy on which each of the named methods is called through `wrapper`."""
    twin = copy.copy(thing)
    for name in names:
        label = f"{type(thing).__name__}.{name}"
        vars(twin)[name] = partial(wrapper, label, getattr(thing, name))
    return twin


def _marked(label: str, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return method(*arguments)
    except Exception as error:
        raise CtrsqError(f"{label} raised {error!r}.") from error


def _visit(
    device: torch.device, dtype: torch.dtype, _: str, method: Callable[..., Any], *arguments: Any
) -> Any:
    def moved(argument: Any) -> Any:
        if isinstance(argument, torch.Generator):  # one serves a single device, so it seeds another
            seed = int(torch.randint(2**62, (), generator=argument))
            return torch.Generator(device).manual_seed(seed)
        return argument.to(device, dtype) if isinstance(argument, Tensor) else argument

    result = method(*map(moved, arguments))
    return result.to(arguments[0]) if isinstance(result, Tensor) else result
