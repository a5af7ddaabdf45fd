"""The contract between a user's problem and everything else."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import ActionSet
from ctrsq.errors import CtrsqError
from ctrsq.specs import Described


class Env(Described):
    """dX = drift dt + diffusion dW, with the outcome ∫ e^(−δt) reward dt + e^(−δT) terminal_reward.

    Subclass it and write the methods that your problem needs. They take t [B], x [B, d] and
    a [B, m]. `steps` is the grid on which a policy acts and is scored, and `discount` is δ.
    """

    symmetric_noise = True  # whether −noise is as likely as noise
    self_financing = False  # whether this is a portfolio that nothing flows into or out of

    def __init__(
        self, x0: Any, horizon: float, steps: int = 50, discount: float = 0.0, *, actions: ActionSet
    ) -> None:
        self.x0 = checks.vector("x0", x0)
        self.horizon = checks.number("horizon", horizon, above=0)
        self.steps = checks.count("steps", steps, most=checks.MAX_STEPS)
        self.discount = checks.number("discount", discount, least=0)
        if not isinstance(actions, ActionSet):
            raise CtrsqError(f"actions must be a ctrsq.Box or ctrsq.Reals, not {actions!r}.")
        self.actions = actions

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B, d]. Not needed to learn from a log."""
        raise CtrsqError(f"{type(self).__name__} defines no drift, so it cannot be simulated.")

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B, d, n] for n independent noises, or [B, d] for a noise of its own on each state."""
        raise CtrsqError(f"{type(self).__name__} defines no diffusion, so it cannot be simulated.")

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B], a rate per unit of time."""
        return torch.zeros_like(t)

    def terminal_reward(self, x: Tensor) -> Tensor:
        """[B]."""
        return torch.zeros_like(x[:, 0])

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill `out` [..., n] with independent draws of mean 0 and unit covariance: ΔW/√Δt."""
        return out.normal_(generator=generator)

    def overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not getattr(Env, method)
