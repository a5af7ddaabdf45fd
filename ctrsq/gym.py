"""An env and a risk measure as a Gymnasium env, so that any RL library can optimise the measure.

With the budget b fixed, an OCE is the ordinary expected return b + E φ(Z − b) of the augmented
state. The rewards of an episode sum to φ(Z − b), plus any neutral reward, so the agent must not
discount them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env, Weights
from ctrsq.errors import CtrsqError
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, coarse_grid, time_grid
from ctrsq.rollout.totals import check_measure

try:
    import gymnasium
    from gymnasium.spaces import Box
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise CtrsqError("ctrsq.gym needs Gymnasium: pip install 'ctrsq[gym]'.") from error

__all__ = ["GymEnv", "GymVectorEnv"]

_PILOT_PATHS, _PILOT_STEPS = 256, 50
_OBSERVATION_LIMIT = 20.0  # after asinh, so some 10⁸ standard deviations out


class _Scaling:
    """Maps between a problem's own units and an agent's, fitted on a pilot of fixed seed."""

    def __init__(self, env: Env, action_range: float) -> None:
        self.actions = env.actions
        simulator = Simulator(env, dtype=torch.float64)
        start = simulator.start(_PILOT_PATHS)
        times = coarse_grid(simulator, _PILOT_STEPS)
        center = self.actions.center()
        neutral = simulator.rollout(lambda _: center.expand(_PILOT_PATHS, -1), start, times).states
        self.neutral_outcomes = neutral.at(-1).payoff(env)

        low, high = center.new_tensor(self.actions.low), center.new_tensor(self.actions.high)
        low = torch.where(low.isfinite(), low, center - action_range)
        high = torch.where(high.isfinite(), high, center + action_range)
        self.middle = ((low + high) / 2)[: self.actions.dimension]
        self.reach = ((high - low) / 2)[: self.actions.dimension]
        self.in_amounts = isinstance(self.actions, Weights) and self.actions.unlimited
        self.wealth = neutral.x[..., 0].abs().mean()

        held = 0.3 * torch.randn(_PILOT_PATHS, len(self.middle), generator=simulator.generator)
        visited = simulator.rollout(lambda state: self.action(state, held), start, times).states
        features = torch.column_stack(visited.flatten())
        self.shift = features.nanmedian(0).values
        spread = 1.5 * (features - self.shift).abs().nanmedian(0).values
        self.scale = torch.where(spread > 1e-9 * self.shift.abs(), spread, 1.0)

    def observation(self, state: State) -> np.ndarray:
        features = torch.column_stack(state).to(self.shift)
        scaled = ((features - self.shift) / self.scale).asinh()
        return scaled.clamp(-_OBSERVATION_LIMIT, _OBSERVATION_LIMIT).float().numpy()

    def action(self, state: State, scaled: Tensor) -> Tensor:
        """The action in the env's set for each of `scaled` [B, dimension], clipped to ±1."""
        offset = self.reach * scaled.clamp(-1, 1)
        if self.in_amounts:  # the best unlimited weights have a pole at zero wealth; amounts do not
            share = state.x[:, :1].cpu() / self.wealth
            offset = offset / torch.where(share.abs() < 1e-6, 1e-6, share)
        return self.actions.project(self.actions.from_free(self.middle + offset).to(state.x))


class GymVectorEnv(gymnasium.vector.VectorEnv):
    """A Gymnasium vector env, whose episodes end together and restart on the next step.

    For a fixed budget b, an episode's rewards add up to φ(Z − b), plus any neutral reward. So the
    agent must not discount them. The last step's info holds the `outcome` Z.

    An observation `[d + 3]` is (t, x, b₀, b₁), scaled. An action lies in [−1, 1] in each component.

    Args:
        env: The problem.
        risk: The risk measure.
        num_envs: The number of episodes in the batch.
        budget: b. By default it is the best one for the neutral action.
        action_range: How far an unlimited action may go from the neutral one, either way.
        shaped: Whether to pay the reward as the episode goes. Otherwise the last step pays it all.

    Examples:
        >>> import ctrsq
        >>> batch = GymVectorEnv(ctrsq.Execution(steps=10), ctrsq.CVaR(), num_envs=64)
        >>> observations, info = batch.reset(seed=0)
        >>> observations.shape
        (64, 5)
    """

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        num_envs: int,
        *,
        budget: float | None = None,
        action_range: float = 10.0,
        shaped: bool = True,
    ) -> None:
        if not isinstance(risk, RiskMeasure):
            raise CtrsqError(f"risk must be a risk measure, such as ctrsq.CVaR(), not {risk!r}.")
        self.num_envs = checks.count("num_envs", num_envs, most=checks.MAX_PATHS)
        self._simulator = Simulator(env, dtype=torch.float64)
        check_measure(env, risk)
        self._scaling = _Scaling(env, checks.number("action_range", action_range, above=0))
        if budget is None:
            budget = risk.budget(self._scaling.neutral_outcomes).item()
        self._budget = checks.number("budget", budget)
        if self._budget and not risk.has_budget:
            raise CtrsqError(f"{risk!r} has no budget, so leave budget out.")
        self._env, self._risk, self._shaped = env, risk, shaped
        self._times = time_grid(env.horizon, env.steps)
        self._start = self._state = self._simulator.start(self.num_envs)
        self._first_lead = (self._start.payoff(env) - self._budget) * risk.has_budget
        self._paid = torch.zeros_like(self._start.t)
        self._steps_taken: int | None = None

        limit = _OBSERVATION_LIMIT
        self.single_observation_space = Box(-limit, limit, (len(env.x0) + 3,), np.float32)
        self.single_action_space = Box(-1.0, 1.0, (env.actions.dimension,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def budget(self) -> float:
        return self._budget

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise CtrsqError("The episodes run in step, so reset_mask cannot leave any out.")
        super().reset(seed=seed)
        self._simulator.generator.manual_seed(int(self.np_random.integers(2**63)))
        self._state, self._steps_taken = self._start, 0
        self._paid = torch.zeros_like(self._paid)
        return self._scaling.observation(self._state), {}

    @torch.no_grad()
    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._steps_taken is None:
            raise CtrsqError("Call reset before the first step.")
        never = np.zeros(self.num_envs, dtype=bool)
        if self._steps_taken == self._env.steps:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        action = self._action(self._state, actions)
        self._steps_taken += 1
        end, noise = self._times[self._steps_taken], self._simulator.noise(self.num_envs)
        neutral = self._state.neutral_gain(self._env, action, end)
        self._state = self._simulator.step(self._state, action, end, noise)

        ended = self._steps_taken == self._env.steps
        outcome = self._state.payoff(self._env)
        total = self._terminal_utility(outcome) if ended else self._potential(outcome)
        reward, self._paid = total - self._paid + neutral, total
        info = {"outcome": outcome.numpy(), "_outcome": ~never} if ended else {}
        observation = self._scaling.observation(self._state)
        return observation, reward.numpy(), never | ended, never, info

    def actor(self, predict: Callable[[np.ndarray], Any]) -> Actor:
        """Turn an agent's map from observations [B, d + 3] to actions into a ctrsq actor."""
        return lambda state: self._action(state, predict(self._scaling.observation(state)))

    def _action(self, state: State, scaled: Any) -> Tensor:
        scaled = scaled.cpu() if isinstance(scaled, Tensor) else torch.tensor(np.asarray(scaled))
        expected = [len(state.t), self._env.actions.dimension]
        if list(scaled.shape) != expected:
            raise CtrsqError(f"The actions must have shape {expected}, not {list(scaled.shape)}.")
        if scaled.isnan().any():
            raise CtrsqError("The actions contain NaN.")
        return self._scaling.action(state, scaled)

    def _potential(self, payoff: Tensor) -> Tensor:
        """φ of the payoff's lead over a straight line from its start to the budget."""
        if not self._shaped:
            return self._paid
        remaining = 1 - self._state.t / self._env.horizon
        potential = self._risk.utility(payoff - self._budget - remaining * self._first_lead)
        return torch.where(potential.isfinite(), potential, self._paid)

    def _terminal_utility(self, outcome: Tensor) -> Tensor:
        self._risk.check_outcomes(outcome)
        utility = self._risk.utility(outcome - self._budget)
        if not utility.isfinite().all():
            raise CtrsqError(
                f"The utility of an outcome is NaN or infinite under {self._risk!r}. "
                "Lower action_range, or move budget nearer to the outcomes."
            )
        return utility


class GymEnv(gymnasium.Env):
    """One episode at a time as a Gymnasium env, with the rewards and spaces of `GymVectorEnv`.

    Args:
        env: The problem.
        risk: The risk measure.
        budget: The b of φ(Z − b). By default it is the best one for the neutral action.
        action_range: How far an unlimited action may go from the neutral one, either way.
        shaped: Whether to pay the reward as the episode goes. Otherwise the last step pays it all.

    Examples:
        >>> import ctrsq
        >>> single = GymEnv(ctrsq.Execution(steps=1), ctrsq.CVaR())
        >>> observation, info = single.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = single.step([0.1])
        >>> terminated, list(info)
        (True, ['outcome'])
    """

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        *,
        budget: float | None = None,
        action_range: float = 10.0,
        shaped: bool = True,
    ) -> None:
        self._batch = GymVectorEnv(
            env, risk, 1, budget=budget, action_range=action_range, shaped=shaped
        )
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space
        self._running = False

    @property
    def budget(self) -> float:
        return self._batch.budget

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._running = True
        return self._batch.reset(seed=int(self.np_random.integers(2**63)))[0][0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise CtrsqError("Call reset before the first step, and after an episode has ended.")
        observation, reward, ended, _, info = self._batch.step(np.asarray(action)[None])
        self._running = not ended[0]
        info = {"outcome": float(info["outcome"][0])} if ended[0] else {}
        return observation[0], float(reward[0]), bool(ended[0]), False, info

    def actor(self, predict: Callable[[np.ndarray], Any]) -> Actor:
        """Turn an agent's map from observations [B, d + 3] to actions into a ctrsq actor."""
        return self._batch.actor(predict)
