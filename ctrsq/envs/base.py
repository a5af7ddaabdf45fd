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
    r"""A control problem. Subclass it, and write the methods that your problem needs.

    The state X follows the `drift` μ and the `diffusion` σ. A risk measure judges the outcome Z,
    which adds up the `reward` r and the `terminal_reward` h:

    $$
    dX = μ(t, X, a) \, dt + σ(t, X, a) \, dW, \qquad
    Z = \int_0^T e^{-δt} r(t, X, a) \, dt + e^{-δT} h(X_T)
    $$

    Every method takes a batch: the times t `[B]`, the states x `[B, d]` and the actions a `[B, m]`.

    Args:
        x0: The state at time 0, `[d]`.
        horizon: The time T at which the problem ends.
        steps: The number of equal steps on which a policy acts and is scored.
        discount: The discount rate δ.
        actions: The allowed actions, as a `Box` or `Reals`.
        noises: The number of columns of the z that `next_state` takes, 1 by default.
        held: For each component of the action, the index of the state that holds its present
            level, or None. Keeping that level is "no trade".
        limits: Further limits on the action, which depend on the state.
        state_names: A name for each component of the state.
        action_names: A name for each component of the action. The env keeps this argument and the
            four before it in `schema`.

    Examples:
        >>> import ctrsq
        >>> class Tank(ctrsq.Env):
        ...     def drift(self, t, x, a):
        ...         return a
        ...
        ...     def diffusion(self, t, x, a):
        ...         return 0.3 * x
        ...
        ...     def terminal_reward(self, x):
        ...         return -(x[:, 0] ** 2)
        >>> tank = Tank(x0=[1.0], horizon=1.0, steps=20, actions=ctrsq.Box([-2.0], [2.0]))
        >>> tank.terminal_reward(torch.tensor([[3.0]]))
        tensor([-9.])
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
        """The mean rate of change of the state, `[B, d]`. Learning from a log does not need it."""
        raise CtrsqError(f"{type(self).__name__} defines no drift, so it cannot be simulated.")

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The effect of n separate noises, `[B, d, n]`, or `[B, d]` if each state has its own."""
        raise CtrsqError(f"{type(self).__name__} defines no diffusion, so it cannot be simulated.")

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        """The state after a step, `[B, d]`. It replaces `drift` and `diffusion`.

        dt [B] is always the env's own step, and z [B, noises] is standard normal.
        """
        raise CtrsqError(f"{type(self).__name__} defines no next_state.")

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The rate of each of J kinds of jump, `[B, J]`.

        In a step each kind happens at most once, independently, with the chance rate·Δt.
        """
        raise CtrsqError(f"{type(self).__name__} defines jump_size, so it needs a jump_rate too.")

    def jump_size(self, t: Tensor, x: Tensor, a: Tensor, u: Tensor) -> Tensor:
        """What each kind of jump adds to the state, `[B, J, d]`. `u` is uniform, `[B, J]`."""
        raise CtrsqError(f"{type(self).__name__} defines jump_rate, so it needs a jump_size too.")

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """What is earned per unit of time, `[B]`. By default it is 0."""
        return torch.zeros_like(t)

    def neutral_reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """A reward per unit of time, `[B]`, that counts at its mean, outside the risk measure.

        The objective is E ∫ e^(−δt) neutral_reward dt, plus the measure of the outcome.
        """
        return torch.zeros_like(t)

    def terminal_reward(self, x: Tensor) -> Tensor:
        """What is earned at the horizon, `[B]`. By default it is 0."""
        return torch.zeros_like(x[:, 0])

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill `out` [..., n] with independent draws of mean 0 and unit covariance: ΔW/√Δt."""
        return out.normal_(generator=generator)

    def overrides(self, method: str) -> bool:
        own = getattr(self, method)  # an env may keep a parameter under a name such as jump_rate
        return callable(own) and getattr(own, "__func__", None) is not getattr(Env, method)
