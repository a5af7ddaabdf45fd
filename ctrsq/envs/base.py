"""The contract between a user's problem and everything else."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import ActionSet
from ctrsq.envs.limits import StateLimits
from ctrsq.envs.schema import Schema
from ctrsq.errors import CtrsqError
from ctrsq.specs import Described


class Env(Described):
    """dX = drift dt + diffusion dW, with the outcome ∫ e^(−δt) reward dt + e^(−δT) terminal_reward.

    Subclass it and write the methods that your problem needs. They take t [B], x [B, d] and
    a [B, m]. `steps` is the grid on which a policy acts and is scored, and `discount` is δ.

    `noises` is the width of the z that `next_state` takes, 1 by default. `held` gives, for each
    component of the action, the index of the state that holds its present level, or None: keeping
    that level is "no trade". `limits` narrows `actions` according to the state. These and the
    names are kept in `schema`.
    """

    symmetric_noise = True  # whether −noise is as likely as noise
    self_financing = False  # whether this is a portfolio that nothing flows into or out of
    schema = Schema()

    def __init__(
        self,
        x0: Any,
        horizon: float,
        steps: int = 50,
        discount: float = 0.0,
        *,
        actions: ActionSet,
        noises: int | None = None,
        held: Any = None,
        limits: StateLimits | None = None,
        state_names: Any = None,
        action_names: Any = None,
    ) -> None:
        self.x0 = checks.vector("x0", x0)
        self.horizon = checks.number("horizon", horizon, above=0)
        self.steps = checks.count("steps", steps, most=checks.MAX_STEPS)
        self.discount = checks.number("discount", discount, least=0)
        if not isinstance(actions, ActionSet):
            raise CtrsqError(f"actions must be a ctrsq.Box or ctrsq.Reals, not {actions!r}.")
        self.actions = actions
        given = Schema(noises, held, limits, state_names, action_names)
        if any(value is not None for value in vars(given).values()):
            self.schema = Schema.checked(self.x0, actions, given)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B, d]. Not needed to learn from a log."""
        raise CtrsqError(f"{type(self).__name__} defines no drift, so it cannot be simulated.")

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B, d, n] for n independent noises, or [B, d] for a noise of its own on each state."""
        raise CtrsqError(f"{type(self).__name__} defines no diffusion, so it cannot be simulated.")

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        """[B, d], in place of the Euler step, and so of `drift` and `diffusion`.

        dt [B] is always the env's own step, and z [B, noises] is standard normal.
        """
        raise CtrsqError(f"{type(self).__name__} defines no next_state.")

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B, J]. In a step each kind happens at most once, independently, with chance rate·Δt."""
        raise CtrsqError(f"{type(self).__name__} defines jump_size, so it needs a jump_rate too.")

    def jump_size(self, t: Tensor, x: Tensor, a: Tensor, u: Tensor) -> Tensor:
        """[B, J, d], what each kind adds to the state. u [B, J] is uniform, for a random size."""
        raise CtrsqError(f"{type(self).__name__} defines jump_rate, so it needs a jump_size too.")

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B], a rate per unit of time."""
        return torch.zeros_like(t)

    def neutral_reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B], a rate that counts at its mean, outside the risk measure.

        The objective is E ∫ e^(−δt) neutral_reward dt, plus the measure of the outcome.
        """
        return torch.zeros_like(t)

    def terminal_reward(self, x: Tensor) -> Tensor:
        """[B]."""
        return torch.zeros_like(x[:, 0])

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill `out` [..., n] with independent draws of mean 0 and unit covariance: ΔW/√Δt."""
        return out.normal_(generator=generator)

    def overrides(self, method: str) -> bool:
        own = getattr(self, method)  # an env may keep a parameter under a name such as jump_rate
        return callable(own) and getattr(own, "__func__", None) is not getattr(Env, method)
