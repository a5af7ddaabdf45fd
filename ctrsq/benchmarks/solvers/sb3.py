"""Stable-Baselines3 on the augmented state, with the optimal budget and a shaped reward.

The settings are the best of some twenty short trials on the raced problems.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch._dynamo  # torch.optim loads it on first use, which would count as training
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

from ctrsq.benchmarks.solvers import Entry, Snapshot
from ctrsq.envs import Execution
from ctrsq.gym import GymVectorEnv
from ctrsq.risk import OCE, Exponential, MeanVariance, RiskMeasure
from ctrsq.rollout import Actor

_NETWORK = {"net_arch": [64, 64], "activation_fn": nn.SiLU, "optimizer_kwargs": {"fused": True}}


def ppo(task: Entry) -> Iterator[Snapshot]:
    env, quadratic = _environment(task, 256), isinstance(task.risk, MeanVariance)
    agent = PPO(
        "MlpPolicy",
        _normalised(env),
        learning_rate=_decaying(5e-3, task),
        n_steps=task.env.steps,
        batch_size=32 * task.env.steps,
        n_epochs=2,
        gamma=1.0,
        gae_lambda=0.3 if quadratic else 0.8,
        policy_kwargs=_NETWORK | {"log_std_init": -1.8 if quadratic else -1.25},
        seed=task.seed,
        device=task.device,
    )
    greedy = nn.Sequential(agent.policy.mlp_extractor.policy_net, agent.policy.action_net)
    return _train(agent, greedy, env, task)


def sac(task: Entry) -> Iterator[Snapshot]:
    env = _environment(task, 64)
    agent = SAC(
        "MlpPolicy",
        _normalised(env),
        learning_rate=_decaying(3e-3, task),
        learning_starts=env.num_envs * task.env.steps,
        batch_size=512,
        tau=0.05,
        gamma=1.0,
        ent_coef="auto_0.01",
        policy_kwargs=dict(_NETWORK),
        seed=task.seed,
        device=task.device,
    )
    greedy = nn.Sequential(agent.actor.latent_pi, agent.actor.mu, nn.Tanh())
    return _train(agent, greedy, env, task)


def _decaying(rate: float, task: Entry) -> Callable[[float], float]:
    return lambda _: rate * max(1 - task.spent(), 0.0) ** 2


def _environment(task: Entry, paths: int) -> GymVectorEnv:
    # Clipping the optimal policy to these ranges costs it a tenth of the allowed gap, or less.
    reach = 4.0 if isinstance(task.env, Execution) else 21.0
    return GymVectorEnv(task.env, _tamed(task.risk), paths, budget=task.budget, action_range=reach)


def _normalised(env: GymVectorEnv) -> VecEnv:
    return VecNormalize(_Batch(env), norm_obs=False, gamma=1.0, clip_reward=np.inf)


def _tamed(risk: RiskMeasure) -> RiskMeasure:
    """Exponential utility, continued along its tangent below −2/α, where good policies rarely end.

    Otherwise the first, random episodes earn rewards of −10⁴ and far worse, which swamp the rest.
    """
    if not isinstance(risk, Exponential):
        return risk
    floor = torch.tensor(-2 / risk.alpha, dtype=torch.float64)
    slope = risk.slope(floor)
    return OCE(lambda w: risk.utility(w.clamp(min=floor)) + slope * (w - floor).clamp(max=0))


def _train(
    agent: BaseAlgorithm, greedy: nn.Module, env: GymVectorEnv, task: Entry
) -> Iterator[Snapshot]:
    def snapshot() -> Actor:
        network = copy.deepcopy(greedy).cpu().requires_grad_(False)
        return env.actor(lambda observation: network(torch.from_numpy(observation)))

    torch.distributions.Distribution.set_default_validate_args(False)  # the checks cost time
    agent.set_logger(Logger(None, []))
    while True:
        agent.learn(env.num_envs * task.env.steps, reset_num_timesteps=False, log_interval=10**9)
        yield snapshot


class _Batch(VecEnv):
    """The natively vectorized env behind Stable-Baselines3's own interface."""

    def __init__(self, env: GymVectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        observation, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observation, reward, ended, _, _ = self.env.step(self.actions)
        if not ended[0]:
            return observation, reward, ended, [{}] * self.num_envs
        return self.reset(), reward, ended, [{"terminal_observation": row} for row in observation]

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kw: Any) -> list[Any]:
        return [getattr(self.env, method_name)(*args, **kw)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
