"""Euler steps of the augmented SDE. Nothing here reads a value back from the device."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.contract import check_dynamics, check_rewards
from ctrsq.rollout.trajectory import State, Trajectory

Actor = Callable[[State], Tensor]  # a batch of states [B] to actions [B, m]


def time_grid(horizon: float, steps: int, start: float = 0.0) -> Tensor:
    """Equal steps [steps + 1] in float64, the last ending exactly at the horizon."""
    return torch.linspace(start, horizon, steps + 1, dtype=torch.float64)


class Simulator:
    """The only code that calls an env's drift and diffusion. Others see the transitions.

    Two simulators with the same seed draw the same noise for calls of the same size, which gives
    common random numbers. With `antithetic`, path i + B/2 mirrors the noise of path i.
    """

    def __init__(
        self,
        env: Env,
        seed: int = 0,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        antithetic: bool = False,
    ) -> None:
        self.like = torch.empty(0, dtype=dtype, device=device)
        check_rewards(env, self.like)
        self.noise_size = check_dynamics(env, self.like)
        self.env = env
        self.antithetic = antithetic and env.symmetric_noise
        self.generator = torch.Generator("cpu" if self.like.is_meta else device).manual_seed(seed)
        self._x0 = self.like.new_tensor(env.x0)
        self._times = time_grid(env.horizon, env.steps).to(self.like)
        self._rewarded = env.overrides("reward")

    def start(self, paths: int, budget: Tensor | float = 0.0) -> State:
        """`paths` copies of the env's start, with b₀ = −budget and b₁ = 1."""
        zeros = self.like.new_zeros(paths)
        return State(zeros, self._x0.repeat(paths, 1), zeros - budget, zeros + 1)

    def noise(self, *shape: int) -> Tensor:
        """ΔW/√Δt, [*shape, n]."""
        return self.env.draw_noise(self.like.new_empty(*shape, self.noise_size), self.generator)

    def step(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> State:
        """Hold `action` [B, m] until the time `end`, one for all or [B].

        `noise` is [B, n], or [S, B, n] to replay the step S times, giving states [S, B].
        The reward is taken at the step's start.
        """
        t, x, net_reward, discount_factor = state
        env, dt = self.env, end - t
        if self._rewarded:
            net_reward = torch.addcmul(net_reward, discount_factor * dt, env.reward(t, x, action))
        if env.discount:
            discount_factor = discount_factor * torch.exp(-env.discount * dt)
        dt = dt[:, None]
        shock = _apply(env.diffusion(t, x, action), noise)
        x = torch.addcmul(torch.addcmul(x, env.drift(t, x, action), dt), shock, dt.sqrt())
        batch = x.shape[:-1]
        return State(
            end.expand(batch),
            x.to(t.dtype),
            net_reward.to(t.dtype).expand(batch),
            discount_factor.expand(batch),
        )

    def replay(
        self, state: State, actions: Tensor, end: Tensor, noises: Tensor, weights: Tensor
    ) -> tuple[State, Tensor]:
        """What may follow `state` [B] under each of `actions` [P, B, m], on common noise.

        `noises` [S, B, n] and `weights` [S, B] are a quadrature rule for the noise. The results
        are successors [S, P, B] and their weights [S, P, B], which sum to 1 over S.
        """
        each = State.stack([self.step(state, action, end, noises) for action in actions])
        successors = each.map(lambda field: field.transpose(0, 1))
        return successors, weights[:, None].expand_as(successors.t)

    def walk(
        self, actor: Actor, state: State, times: Tensor | None = None
    ) -> Iterator[tuple[Tensor, State]]:
        """Yield each action and the state that follows it, keeping nothing.

        `times` is any rising grid that starts at the state's time: [K + 1] for all paths or
        [K + 1, B] for each. It defaults to the env's own.
        """
        for end in self._ends(times):
            noise = self._step_noise(self.like.new_empty(len(state.t), self.noise_size))
            action = actor(state)
            state = self.step(state, action, end, noise)
            yield action, state

    def rollout(self, actor: Actor, start: State, times: Tensor | None = None) -> Trajectory:
        actions, states = zip(*self.walk(actor, start, times), strict=True)
        return Trajectory(State.stack([start, *states]), torch.stack(actions))

    def outcomes(self, actor: Actor, start: State, times: Tensor | None = None) -> Tensor:
        """Each path's discounted rewards Z [B] in float64, in memory that does not grow with K."""
        state = start
        for _, state in self.walk(actor, start, times):  # noqa: B007
            pass
        return state.payoff(self.env).double() - start.net_reward.double()

    def _ends(self, times: Tensor | None) -> Tensor:
        return (self._times if times is None else times.to(self.like))[1:]

    def _step_noise(self, scratch: Tensor) -> Tensor:
        if not self.antithetic:
            return self.env.draw_noise(scratch, self.generator)
        half = self.env.draw_noise(scratch[: (len(scratch) + 1) // 2], self.generator)
        return torch.cat([half, -half])[: len(scratch)]


def _apply(diffusion: Tensor, noise: Tensor) -> Tensor:
    """The product of [B, d, n], or a diagonal [B, d], and [..., B, n]."""
    if diffusion.ndim == 2:
        return diffusion * noise
    if noise.shape[-1] > 4 or torch.compiler.is_compiling():  # a compiler fuses this form best
        return torch.einsum("bdn,...bn->...bd", diffusion.to(noise.dtype), noise)
    shock = diffusion[..., 0] * noise[..., :1]  # a few noises are faster summed one by one
    for i in range(1, noise.shape[-1]):
        shock = torch.addcmul(shock, diffusion[..., i], noise[..., i : i + 1])
    return shock
