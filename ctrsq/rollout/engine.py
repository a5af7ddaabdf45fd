"""Steps of the augmented SDE. No step reads a value back from the device."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.contract import check_dynamics, check_jumps, check_rewards, has_fixed_step
from ctrsq.errors import CtrsqError
from ctrsq.rollout.jumps import Jumps
from ctrsq.rollout.totals import Totals
from ctrsq.rollout.trajectory import State, Trajectory

Actor = Callable[[State], Tensor]  # a batch of states [B] to actions [B, m]


def time_grid(horizon: float, steps: int, start: float = 0.0) -> Tensor:
    """Equal steps [steps + 1] in float64, the last ending exactly at the horizon."""
    return torch.linspace(start, horizon, steps + 1, dtype=torch.float64)


class Simulator:
    r"""Plays an env on a batch of paths. No other code calls an env's dynamics.

    Unless the env has its own `next_state`, a step is Euler's, with a standard normal z:

    $$
    x' = x + μ(t, x, a) Δt + σ(t, x, a) \sqrt{Δt} \, z
    $$

    A step's noise has `noise_size` columns: `diffusion_size` for the diffusion or `next_state`,
    then two standard normals for each kind of jump. With `fixed_step`, every step must be the
    env's own, or of no length. An action beyond the limits of its state is cut to them.

    Args:
        env: The problem to simulate.
        seed: Two simulators with the same seed draw the same noise for calls of the same size,
            which gives common random numbers.
        dtype: The type of the states.
        device: Where the states are kept.
        antithetic: Whether path i + B/2 mirrors the noise of path i.

    Examples:
        An actor is a function from a `State` to actions `[B, m]`, such as a trained policy.

        >>> import ctrsq
        >>> simulator = Simulator(ctrsq.LinearQuadratic(steps=10), seed=0)
        >>> simulator.outcomes(lambda state: -state.x, simulator.start(1000)).shape
        torch.Size([1000])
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
        self.diffusion_size = check_dynamics(env, self.like)
        kinds = check_jumps(env, self.like)
        self.noise_size = self.diffusion_size + 2 * kinds
        self.branches = 1 + kinds + (kinds > 1)  # of each noise in a replay
        self.fixed_step = has_fixed_step(env)
        self.env = env
        self.antithetic = antithetic and env.symmetric_noise
        self.generator = torch.Generator("cpu" if self.like.is_meta else device).manual_seed(seed)
        self._x0 = self.like.new_tensor(env.x0)
        self._times = time_grid(env.horizon, env.steps).to(self.like)
        self._rewarded = env.overrides("reward")
        self._exact = env.overrides("next_state")
        self._drifts, self._diffuses = env.overrides("drift"), env.overrides("diffusion")
        # One state's Gaussian shock has the law of a single noise, times the loadings' norm.
        merged = len(env.x0) == 1 and not (self._exact or env.overrides("draw_noise"))
        self.replay_size = 1 if merged else self.diffusion_size
        self._jumps = Jumps(env, kinds, self.like) if kinds else None

    def start(self, paths: int, budget: Tensor | float = 0.0) -> State:
        """`paths` copies of the env's start, with b₀ = −budget and b₁ = 1."""
        zeros = self.like.new_zeros(paths)
        return State(zeros, self._x0.repeat(paths, 1), zeros - budget, zeros + 1)

    def noise(self, *shape: int) -> Tensor:
        """All that is random in a step, [*shape, noise_size]."""
        return self._draw(self.like.new_empty(*shape, self.noise_size))

    def diffusion_noise(self, *shape: int) -> Tensor:
        """ΔW/√Δt alone, [*shape, diffusion_size]."""
        return self.env.draw_noise(self.like.new_empty(*shape, self.diffusion_size), self.generator)

    def normals(self, *shape: int) -> Tensor:
        """Standard normals from this simulator's stream, whatever the env's own noise is."""
        return self.like.new_empty(shape).normal_(generator=self.generator)

    def allowed(self, state: State, action: Tensor) -> Tensor:
        """`action` [..., B, m], cut to the limits that depend on the state."""
        limits, actions = self.env.schema.limits, self.env.actions
        return action if limits is None else limits.clamp(action, state.x, actions, state.t)

    def step(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> State:
        """Hold `action` [B, m] until the time `end`, one for all or [B].

        `noise` is [B, noise_size], or [S, B, noise_size] to take the step S times, giving states
        [S, B]. The reward, and the rates and sizes of jumps, are taken at the step's start.
        """
        return self._step(state, self.allowed(state, action), end, noise)

    def replay(
        self, state: State, actions: Tensor, end: Tensor, noises: Tensor, weights: Tensor
    ) -> tuple[State, Tensor]:
        """What may follow `state` [B] under each of `actions` [P, B, m], on common noise.

        `noises` [S, B, replay_size] and `weights` [S, B] are a quadrature rule for the
        continuous noise. Each of its nodes splits into `branches`, by which jumps happen. The
        results are successors and their weights, both [branches·S, P, B]. The weights sum to 1
        over the first axis, whose first S entries have no jump.
        """
        actions = self.allowed(state, actions)
        each = State.stack([self._flow(state, action, end, noises) for action in actions])
        successors = each.map(lambda field: field.transpose(0, 1))
        weights = weights[:, None].expand_as(successors.t)
        if self._jumps is None:
            return successors, weights
        normals = self.normals(len(state.t), 2 * self._jumps.kinds)
        changes, chances = self._jumps.branches(state, actions, normals)
        x = successors.x + torch.where(self._moving(state, end), changes, 0)[:, None]
        successors = successors.map(lambda field: field.expand(self.branches, *field.shape))
        weights = chances[:, None].to(weights.dtype) * weights
        return successors._replace(x=x).map(lambda f: f.flatten(0, 1)), weights.flatten(0, 1)

    def check_chances(self) -> None:
        """Refuse the paths so far if a rate on them was negative, or too high for the step."""
        if self._jumps is not None:
            self._jumps.check()

    def walk(
        self, actor: Actor, state: State, times: Tensor | None = None, copies: int = 1
    ) -> Iterator[tuple[Tensor, State]]:
        """Yield each action and the state that follows it, keeping nothing.

        `times` is any rising grid that starts at the state's time: [K + 1] for all paths or
        [K + 1, B] for each. It defaults to the env's own. The batch may be several `copies`
        of one set of paths, which then meet the same noise.
        """
        for end in self._ends(times):
            noise = self._step_noise(self.like.new_empty(len(state.t) // copies, self.noise_size))
            noise = noise.repeat(copies, 1) if copies > 1 else noise
            action = self.allowed(state, actor(state))
            state = self._step(state, action, end, noise)
            yield action, state

    def rollout(self, actor: Actor, start: State, times: Tensor | None = None) -> Trajectory:
        actions, states = zip(*self.walk(actor, start, times), strict=True)
        return Trajectory(State.stack([start, *states]), torch.stack(actions))

    def outcomes(self, actor: Actor, start: State, times: Tensor | None = None) -> Tensor:
        """Each path's discounted rewards Z [B] in float64, in memory that does not grow with K."""
        return self.totals(actor, start, times).outcomes

    def totals(
        self, actor: Actor, start: State, times: Tensor | None = None, copies: int = 1
    ) -> Totals:
        """The same, with each path's neutral reward."""
        state, neutral = start, torch.zeros_like(start.t, dtype=torch.float64)
        for action, after in self.walk(actor, start, times, copies):
            neutral, state = neutral + state.neutral_gain(self.env, action, after.t), after
        return Totals(state.payoff(self.env).double() - start.net_reward.double(), neutral)

    def _step(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> State:
        if self._jumps is None:
            return self._flow(state, action, end, noise)
        moved = self._flow(state, action, end, noise[..., : self.diffusion_size])
        change = self._jumps.drawn(state, action, noise[..., self.diffusion_size :])
        return moved._replace(x=moved.x + torch.where(self._moving(state, end), change, 0))

    def _flow(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> State:
        """The step without its jumps."""
        t, _, net_reward, discount_factor = state
        env, dt = self.env, end - t
        if self._rewarded:
            rate = env.reward(t, state.x, action)
            net_reward = torch.addcmul(net_reward, discount_factor * dt, rate)
        if env.discount:
            discount_factor = discount_factor * torch.exp(-env.discount * dt)
        x = (self._transition if self._exact else self._euler)(state, action, end, noise)
        batch = x.shape[:-1]
        return State(
            end.expand(batch),
            x.to(t.dtype),
            net_reward.to(t.dtype).expand(batch),
            discount_factor.expand(batch),
        )

    def _euler(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> Tensor:
        point, dt, x = (state.t, state.x, action), (end - state.t)[:, None], state.x
        if self._drifts:
            x = torch.addcmul(x, self.env.drift(*point), dt)
        if not self._diffuses:
            return x.expand(*noise.shape[:-1], -1)
        loadings = self.env.diffusion(*point)
        if noise.shape[-1] < self.diffusion_size:
            loadings = loadings.norm(dim=-1)
        return torch.addcmul(x, _apply(loadings, noise), dt.sqrt())

    def _transition(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> Tensor:
        env = self.env
        t, x, a, z = state.repeated(action, noise[..., : env.schema.noises])
        x = env.next_state(t, x, a, torch.full_like(t, env.horizon / env.steps), z)
        return torch.where(self._moving(state, end), x.unflatten(0, noise.shape[:-1]), state.x)

    def _moving(self, state: State, end: Tensor) -> Tensor:
        """[B, 1]: false for a fixed step of no length, such as pads an episode."""
        return (end - state.t > 0.01 * self.env.horizon / self.env.steps)[:, None]

    def _ends(self, times: Tensor | None) -> Tensor:
        if times is None:
            return self._times[1:]
        if self.fixed_step and not times.is_meta:
            lengths = times.diff(dim=0) * (self.env.steps / self.env.horizon)
            if (torch.minimum(lengths.abs(), (lengths - 1).abs()) > 0.02).any():
                name = type(self.env).__name__
                raise CtrsqError(f"{name} has next_state or jumps, so it takes only its own steps.")
        return times.to(self.like)[1:]

    def _draw(self, scratch: Tensor) -> Tensor:
        if self._jumps is None:
            return self.env.draw_noise(scratch, self.generator)
        shape = scratch.shape[:-1]
        parts = self.diffusion_noise(*shape), self.normals(*shape, 2 * self._jumps.kinds)
        return torch.cat(parts, -1)

    def _step_noise(self, scratch: Tensor) -> Tensor:
        if not self.antithetic:
            return self._draw(scratch)
        half = self._draw(scratch[: (len(scratch) + 1) // 2])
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
