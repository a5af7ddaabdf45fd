"""An env's shapes, checked once at entry."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.base import Env
from ctrsq.errors import CtrsqError


def check_rewards(env: Env, like: Tensor) -> None:
    """Check the part of the contract that learning from a log uses."""
    t, x, a = _trial(env, like)
    _call(env, "reward", (t, x, a), {"[B]": t.shape})
    _call(env, "terminal_reward", (x,), {"[B]": t.shape})


def check_dynamics(env: Env, like: Tensor) -> int:
    """Check drift and diffusion, and return the size of the noise."""
    t, x, a = _trial(env, like)
    _call(env, "drift", (t, x, a), {"[B, d]": x.shape})
    diffusion = _call(
        env, "diffusion", (t, x, a), {"[B, d, n]": (*x.shape, "n"), "[B, d]": x.shape}
    )
    return checks.count("The size of the noise", diffusion.shape[-1], most=checks.MAX_DIMENSION)


def _trial(env: Env, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if not isinstance(env, Env) or not hasattr(env, "actions"):
        raise CtrsqError(
            f"env must be an instance of a ctrsq.Env that has called Env.__init__, not {env!r}."
        )
    batch = max(len(env.x0), env.actions.size) + 5  # unlike any other size, so mix-ups show
    x = like.new_tensor(env.x0).repeat(batch, 1)
    return like.new_zeros(batch), x, env.actions.center().to(like).repeat(batch, 1)


def _call(
    env: Env, method: str, arguments: tuple[Tensor, ...], shapes: dict[str, tuple[Any, ...]]
) -> Tensor:
    """The method's result, which must have one of `shapes`. In a shape, "n" is any size."""
    name = f"{type(env).__name__}.{method}"
    copies = [argument.clone() for argument in arguments]
    try:
        result = getattr(env, method)(*copies)
    except CtrsqError:
        raise
    except Exception as error:
        given = ", ".join(str(list(argument.shape)) for argument in arguments)
        raise CtrsqError(f"{name} failed on inputs of shape {given}: {error!r}") from error
    expected = " or ".join(f"{key} = [{', '.join(map(str, size))}]" for key, size in shapes.items())
    if not isinstance(result, Tensor):
        raise CtrsqError(f"{name} must return a tensor of shape {expected}, not {type(result)}.")
    if not any(_fits(result, shape) for shape in shapes.values()):
        raise CtrsqError(f"{name} must return shape {expected}, but it gave {list(result.shape)}.")
    if result.device != arguments[0].device:
        raise CtrsqError(f"{name} returned a tensor on {result.device}, not {arguments[0].device}.")
    if not result.is_meta:
        if not result.isfinite().all():
            raise CtrsqError(f"{name} returns NaN or infinity at the starting state {env.x0}.")
        if not all(map(torch.equal, copies, arguments)):
            raise CtrsqError(f"{name} changes its arguments in place. Work on a copy.")
    return result


def _fits(result: Tensor, shape: tuple[Any, ...]) -> bool:
    return result.ndim == len(shape) and all(
        wanted in ("n", actual) for wanted, actual in zip(shape, result.shape, strict=True)
    )
