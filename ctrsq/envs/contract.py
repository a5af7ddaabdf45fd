"""An env's methods, checked once at entry."""

import math
import pickle
import random
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.base import Env
from ctrsq.errors import CtrsqError, warn

_ROUNDING = 1e-6  # by which a chance may pass 1
_TIMES = 16  # at which the rates are tried


def has_jumps(env: Env) -> bool:
    return env.overrides("jump_rate") or env.overrides("jump_size")


def has_fixed_step(env: Env) -> bool:
    """Whether a coarser or a finer grid would be another problem, and not an approximation."""
    return env.overrides("next_state") or has_jumps(env)


def has_dynamics(env: Env) -> bool:
    """False for an env that only describes a log."""
    return has_fixed_step(env) or (env.overrides("drift") and env.overrides("diffusion"))


def check_rewards(env: Env, like: Tensor) -> None:
    """Check the part of the contract that learning from a log uses."""
    t, x, a = _trial(env, like)
    _call(env, "reward", (t, x, a), {"[B]": t.shape})
    if env.overrides("neutral_reward"):
        _call(env, "neutral_reward", (t, x, a), {"[B]": t.shape})
    _call(env, "terminal_reward", (x,), {"[B]": t.shape})


def check_dynamics(env: Env, like: Tensor) -> int:
    """Check next_state, or drift and diffusion, and return the size of their noise, at least 1."""
    t, x, a = _trial(env, like)
    noises = env.schema.noises
    if env.overrides("next_state"):
        z = torch.zeros_like(t[:, None]).repeat(1, 1 if noises is None else noises)
        _call(env, "next_state", (t, x, a, t + env.horizon / env.steps, z), {"[B, d]": x.shape})
        return max(z.shape[1], 1)
    if env.overrides("drift") or not has_jumps(env):
        _call(env, "drift", (t, x, a), {"[B, d]": x.shape})
    if has_jumps(env) and not env.overrides("diffusion"):
        return 1
    shapes = {"[B, d, n]": (*x.shape, "n"), "[B, d]": x.shape}
    size = _call(env, "diffusion", (t, x, a), shapes).shape[-1]
    if noises not in (None, size):
        raise CtrsqError(f"noises is {noises}, but {type(env).__name__}.diffusion has {size}.")
    return checks.count("The size of the noise", size, most=checks.MAX_DIMENSION)


def check_jumps(env: Env, like: Tensor) -> int:
    """Check jump_rate and jump_size, and return the number of kinds.

    As the last part of the dynamics to be checked, it also checks what they do to held states.
    """
    kinds = _count_jumps(env, like) if has_jumps(env) else 0
    _check_held(env, like, kinds)
    return kinds


def _count_jumps(env: Env, like: Tensor) -> int:
    name, (t, x, a) = type(env).__name__, _trial(env, like)
    if not callable(env.jump_rate) or not callable(env.jump_size):
        raise CtrsqError(f"{name}.jump_rate and jump_size must both be methods, not numbers.")
    rates = _call(env, "jump_rate", (t, x, a), {"[B, J]": (len(t), "J")})
    label = f"The number of kinds in {name}.jump_rate"
    kinds = checks.count(label, rates.shape[1], most=checks.MAX_DIMENSION)
    u = x.new_full(rates.shape, 0.5)
    _call(env, "jump_size", (t, x, a, u), {"[B, J, d]": (*u.shape, x.shape[1])})
    if not like.is_meta:
        t, x, a = _extremes(env, x[:1], a[:1])
        rates = _call(env, "jump_rate", (t, x, a), {"[B, J]": (len(t), kinds)})
        lowest, highest = (float(rate) * env.horizon / env.steps for rate in rates.aminmax())
        check_chances(env, lowest, highest, f"at the starting state {env.x0}")
    return kinds


def check_chances(env: Env, lowest: float, highest: float, where: str) -> None:
    """Refuse a range of rate·Δt that is not within [0, 1]."""
    name, dt = f"{type(env).__name__}.jump_rate", env.horizon / env.steps
    if not math.isfinite(highest - lowest):
        raise CtrsqError(f"{name} returns NaN or infinity {where}.")
    if lowest < 0:
        raise CtrsqError(f"{name} gives a negative rate, {lowest / dt:g}, {where}.")
    if highest > 1 + _ROUNDING:
        raise CtrsqError(
            f"{name} reaches {highest / dt:g} {where}, which is a chance of {highest:.3g} in a "
            f"step. Use at least {math.ceil(env.steps * highest / (1 + _ROUNDING))} steps."
        )


def _check_held(env: Env, like: Tensor, kinds: int) -> None:
    """Warn of a held state that two different actions move alike."""
    if not env.schema.held or like.is_meta:
        return
    t, x, a = _trial(env, like)
    dt, noises = t + env.horizon / env.steps, env.schema.noises
    z = x.new_full((len(x), 1 if noises is None else noises), 0.5)
    extras = {"jump_size": [x.new_full((len(x), kinds), 0.5)]}
    extras |= (
        {"next_state": [dt, z]} if env.overrides("next_state") else {"drift": [], "diffusion": []}
    )
    t = torch.linspace(0, env.steps - 1, len(x)).round().to(x) * dt
    moves = torch.arange(a.numel()).square().sin().view_as(a).to(a) * (1 + a.abs())
    other = _allowed(env, t, x, env.actions.project(a + moves))
    a = _allowed(env, t, x, a)
    moved = torch.zeros_like(x, dtype=torch.bool)
    for method in filter(env.overrides, extras):
        one, two = (getattr(env, method)(t, x, each, *extras[method]) for each in (a, other))
        differ = (one != two).transpose(1, 2) if method == "jump_size" else one != two
        moved |= differ.reshape(*x.shape, -1).any(-1)
    states, actions = env.schema.state_labels(x.shape[1]), env.schema.action_labels(a.shape[1])
    for i, index in enumerate(env.schema.held):
        if index is not None and not (moved[:, index].any() or torch.equal(a[:, i], other[:, i])):
            warn(
                f"held says that the state {states[index]} holds the action {actions[i]}, but "
                f"in {type(env).__name__} no action moves it. Check held and next_state."
            )


def _trial(env: Env, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if not isinstance(env, Env) or not hasattr(env, "actions"):
        raise CtrsqError(
            f"env must be an instance of a ctrsq.Env that has called Env.__init__, not {env!r}."
        )
    batch = max(len(env.x0), env.actions.size) + 5  # unlike any other size, so mix-ups show
    x = like.new_tensor(env.x0).repeat(batch, 1)
    t = like.new_zeros(batch)
    return t, x, _allowed(env, t, x, env.actions.center().to(like).repeat(batch, 1))


def _allowed(env: Env, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    limits = env.schema.limits
    return a if limits is None else limits.clamp(a, x, env.actions, t)


def _extremes(env: Env, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The start x [1, d] at several times, with the action a [1, m] moved to each finite bound."""
    bounds = a.new_tensor([env.actions.low, env.actions.high])
    if env.schema.limits is not None:
        bounds = torch.cat(env.schema.limits.bounds(x, env.actions, x.new_zeros(1)))
    bounds = torch.where(bounds.isfinite(), bounds, a)
    alone = torch.eye(a.shape[1], dtype=torch.bool, device=a.device)[:, None]
    tried = torch.cat([a, bounds, torch.where(alone, bounds, a).flatten(0, 1)])
    steps = torch.linspace(0, env.steps - 1, min(env.steps, _TIMES)).round().to(x)
    t = (steps * (env.horizon / env.steps)).repeat_interleave(len(tried))
    x = x.repeat(len(t), 1)
    return t, x, _allowed(env, t, x, env.actions.project(tried).repeat(len(steps), 1))


def _call(
    env: Env, method: str, arguments: tuple[Tensor, ...], shapes: dict[str, tuple[Any, ...]]
) -> Tensor:
    """The method's result, which must have one of `shapes`. In a shape, a letter is any size."""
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
        if _is_random(getattr(env, method), copies, result):
            complaint = (
                f"{name} draws random numbers of its own, so a step cannot be replayed. Take them "
                "from diffusion, from the z of next_state or from the u of jump_size."
            )
            if has_fixed_step(env):
                raise CtrsqError(complaint)
            warn(complaint)  # a plain SDE still trains, with noisier replays
    return result


def _is_random(method: Any, arguments: list[Tensor], result: Tensor) -> bool:
    """Whether a second call differs, or moves a global generator, as a rare event's draw would."""

    def generators() -> tuple[bytes, bytes]:
        others = pickle.dumps((np.random.get_state(legacy=False), random.getstate()))
        return torch.get_rng_state().numpy().tobytes(), others

    first, before = result.detach().clone(), generators()
    return not torch.allclose(method(*arguments), first, atol=0) or generators() != before


def _fits(result: Tensor, shape: tuple[Any, ...]) -> bool:
    return result.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == actual
        for wanted, actual in zip(shape, result.shape, strict=True)
    )
