"""A solved problem in other coordinates and units, as a user might have written it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctrsq.benchmarks.problems.formulas import Formulas
from ctrsq.envs import Box, Env
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, State


@dataclass(frozen=True)
class Disguise:
    """The user's state is origin + x·basis, and the action, money and time are multiples.

    A state that holds or limits the action must have the action's unit, and no origin.
    """

    origin: Tensor  # [d]
    basis: Tensor  # [d, d]
    action_units: Tensor  # [m]
    money: float
    time: float

    def env(self, plain: Env) -> Env:
        inverse = self.basis.inverse()

        def state(x: Tensor) -> Tensor:
            return (x - self.origin.to(x)) @ inverse.to(x)

        def point(t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return t / self.time, state(x), a / self.action_units.to(a)

        def diffusion(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
            loadings, basis = plain.diffusion(*point(t, x, a)), self.basis.to(x) / self.time**0.5
            if loadings.ndim == 3:
                return basis.T @ loadings
            rotated = not self.basis.equal(self.basis.diag().diag())
            return basis.T * loadings[:, None] if rotated else basis.diag() * loadings

        def next_state(t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
            moved = plain.next_state(*point(t, x, a), dt / self.time, z)
            return self.origin.to(x) + moved @ self.basis.to(x)

        methods = {
            "drift": lambda t, x, a: plain.drift(*point(t, x, a)) @ self.basis.to(x) / self.time,
            "diffusion": diffusion,
            "next_state": next_state,
            "jump_rate": lambda t, x, a: plain.jump_rate(*point(t, x, a)) / self.time,
            "jump_size": lambda t, x, a, u: plain.jump_size(*point(t, x, a), u) @ self.basis.to(x),
            "reward": lambda t, x, a: plain.reward(*point(t, x, a)) * (self.money / self.time),
            "terminal_reward": lambda x: plain.terminal_reward(state(x)) * self.money,
        }
        low, high = torch.tensor([plain.actions.low, plain.actions.high]) * self.action_units
        return Formulas(
            self.user_state(self.origin.new_tensor(plain.x0)),
            plain.horizon * self.time,
            plain.steps,
            Box(low, high),
            noises=plain.schema.noises,
            held=plain.schema.held,
            limits=plain.schema.limits,
            **{name: method for name, method in methods.items() if plain.overrides(name)},
        )

    def risk(self, plain: RiskMeasure) -> RiskMeasure:
        arguments = plain.arguments() or {}
        if "alpha" in arguments:
            arguments["alpha"] /= self.money
        return type(plain)(**arguments)

    def user_state(self, x: Tensor) -> Tensor:
        return self.origin + x @ self.basis

    def plain_policy(self, policy: Actor) -> Actor:
        """A policy for the disguised problem, as one for the plain problem."""

        def act(state: State) -> Tensor:
            t, x, so_far, discount_factor = state.map(Tensor.double)
            seen = State(t * self.time, self.user_state(x), so_far * self.money, discount_factor)
            return (policy(seen) / self.action_units).to(state.x)

        return act
