"""J and q from any two modules: what they are given, and how their outputs are read."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ctrsq.errors import CtrsqError
from ctrsq.models.action_values.branches import OUTPUTS, Branches
from ctrsq.models.action_values.quadratic import Quadratic, Shape, stiffness_from
from ctrsq.models.base import ActionValues, Model, Payoff, QFunction, ValueFunction
from ctrsq.models.normal_value import FIRST_RISK, NormalValue, Outlook
from ctrsq.models.scales import SUDDEN, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

Make = Callable[[int, int], nn.Module]

FARTHEST = 10.0  # spreads, beyond which an input stays level, so that no feedback runs away
CLOCKS = 6  # cosines of time, for a problem that changes at given dates
FREQUENCIES = (1.5, 3.0)  # of waves in each state, with which a small network follows fine detail
MOST_WAVY = 8  # states; beyond that, no sample could pin down the waves' weights


def _inputs(scales: Scales, state: State, z: Tensor, *more: Tensor) -> Tensor:
    """[B, inputs], of order one, for the standardised states `z` [size, B]."""
    z, left = z.clamp(-FARTHEST, FARTHEST), scales.time_left(state)
    orders = math.pi * torch.arange(1, CLOCKS + 1, device=z.device)[:, None]
    radius = torch.log(z.square().mean(0) + 0.1) * (len(z) > 4)
    rows = [
        z * min(1, 2 / math.sqrt(len(z))),
        scales.clock(state),
        torch.cos(orders * left) / 2,
        torch.stack([radius, *more]),
    ]
    if len(z) <= MOST_WAVY:
        level = z * torch.rsqrt(1 + z.square() / 9)
        angles = torch.cat([frequency * level for frequency in FREQUENCIES])
        rows += [angles.sin() / 2, angles.cos() / 2]
    return torch.cat(rows).T


def _module(name: str, make: Make, scales: Scales, more: int, outputs: int) -> nn.Module:
    """The user's module, once it has answered a trial batch twice alike and in the right shape."""
    start = State.start(scales.origin[None])
    inputs = _inputs(scales, start, scales.standardize(start)).shape[1] + more
    call = f"model.{name}({inputs}, {outputs})"
    batch = torch.linspace(-1, 1, 7 * inputs).view(7, inputs)
    try:
        module = make(inputs, outputs)
        if not isinstance(module, nn.Module):
            raise CtrsqError(f"{call} must return an nn.Module, not {module!r}.")
        with torch.no_grad():
            first, second = (module.to(batch)(batch) for _ in range(2))
    except (TypeError, ValueError, RuntimeError) as error:
        raise CtrsqError(f"{call} failed on a batch of shape [7, {inputs}]: {error}") from error
    if (shape := list(first.shape) if torch.is_tensor(first) else type(first)) != [7, outputs]:
        raise CtrsqError(
            f"The module from {call} gives the wrong shape: it must map [B, {inputs}] to "
            f"[B, {outputs}], but for B = 7 it gave {shape}."
        )
    if not first.isfinite().all():
        raise CtrsqError(f"The module from {call} gives NaN or infinity.")
    if not first.equal(second):
        raise CtrsqError(
            f"The module from {call} is not deterministic: it gave two answers to one batch. "
            "Training compares nearby values of J, which noise would bury. Remove its dropout or "
            "other randomness."
        )
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise CtrsqError(f"The module from {call} has no parameter to learn.")
    return module.eval()  # so that no state's answer depends on the rest of its batch


class NetworkValue(NormalValue):
    """Some outputs multiply the state, so that even a linear module gives a quadratic J."""

    def __init__(self, scales: Scales, risk: RiskMeasure, payoff: Payoff, make: Make) -> None:
        super().__init__(scales, risk, payoff)
        self.net = _module("value", make, scales, 1, 5 + scales.state_size)

    def outlook(self, state: State) -> Outlook:
        scales, problem, shape = self.scales, self.scales.problem, state.t.shape
        state = state.flatten()
        z, left, payoff = scales.standardize(state), scales.time_left(state), self.payoff(state)
        terminal = (payoff - state.net_reward - scales.center[-1]) / scales.spread[-1]
        outputs = self.net(_inputs(scales, state, z, terminal.clamp(-FARTHEST, FARTHEST))).T
        steady, sudden, share, risk, outside = outputs[:5]
        terms = scales.gain_terms(state, payoff)
        _, early, ahead = terms
        form = 0.3 * sudden + 0.5 * share * terminal + (outputs[5:] * z).mean(0)
        gain = scales.baseline[:3] @ terms + scales.gain_spread * (ahead * steady + early * form)
        std = (
            scales.outcome_spread * state.discount_factor * left.sqrt() * (risk + FIRST_RISK).abs()
        )
        size = scales.gain_spread * problem.neutral + problem.temperature * problem.horizon
        added = scales.baseline[3] * ahead + size * (ahead + 3 * SUDDEN * early) * outside
        return Outlook((payoff + gain).view(shape), std.view(shape), added.view(shape))


class NetworkQ(QFunction):
    """Branches, where replays can compare them. With entropy or from single steps, a quadratic."""

    def __init__(self, scales: Scales, make: Make) -> None:
        super().__init__(scales)
        problem = scales.problem
        self.shape = Shape(problem.actions) if problem.temperature or problem.compact else None
        self.net = _module(
            "q", make, scales, 0, (2 if self.shape else OUTPUTS) * problem.actions.size
        )

    def forward(self, state: State) -> ActionValues:
        scales, actions, flat = self.scales, self.scales.problem.actions, state.flatten()
        outputs = self.net(_inputs(scales, flat, scales.standardize(flat))) * scales.freedom
        outputs = (
            outputs.unflatten(0, state.t.shape).unflatten(-1, (-1, actions.size)).movedim(-2, 0)
        )
        if self.shape is None:
            return Branches(scales, state, outputs)
        aim = scales.action(state, scales.action_offset + scales.action_unit * outputs[0])
        stiffness = partial(stiffness_from, scales, outputs[1, ..., : actions.dimension])
        unit = scales.action_unit / scales.lever(state)
        return Quadratic(scales, state, aim, unit, stiffness, self.shape)


class Networks(Model):
    """J and q from any two modules of your own.

    ctrsq scales their inputs and reads their outputs. They run in evaluation mode, and must be
    deterministic. A run stores their weights and no code, so give the same `Networks` to `load`.

    Args:
        value: It is called as `value(inputs, outputs)`, and returns an `nn.Module` that maps
            `[B, inputs]` to `[B, outputs]`.
        q: The same, for the q-function.

    Examples:
        Pass it to `train` as `model`.

        >>> from torch import nn
        >>> def make(inputs, outputs):
        ...     return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))
        >>> Networks(value=make, q=nn.Linear).name
        'networks'
    """

    name = "networks"

    def __init__(self, value: Make, q: Make) -> None:
        for name, make in (("value", value), ("q", q)):
            if isinstance(make, nn.Module) or not callable(make):
                raise CtrsqError(
                    f"model.{name} must be a function of (inputs, outputs) that makes a module, "
                    f"such as nn.Linear, not an object of type {type(make).__name__}. In a config, "
                    "give it _partial_: true."
                )
        self._make_value, self._make_q = value, q

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        return NetworkValue(scales, risk, payoff, self._make_value)

    def q_function(self, scales: Scales) -> QFunction:
        return NetworkQ(scales, self._make_q)
