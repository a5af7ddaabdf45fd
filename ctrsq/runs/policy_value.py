"""Policy evaluation: J and q of a given policy, and from them its OCE value."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import Learner, Settings
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.files.reading import LOG_OPTIONS, log_of
from ctrsq.logs.learner import LogLearner
from ctrsq.models import Policy
from ctrsq.models.following import Following, KnownJ
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, coarse_grid
from ctrsq.rollout.hosting import on_cpu

if TYPE_CHECKING:
    import pandas as pd

HALVINGS = 6  # of the action's unit, at most
GivenPolicy = Callable[
    [Tensor, Tensor], Any
]  # from t [B] and x [B, d] to actions [B, m], or one [m]


@dataclass(frozen=True)
class PolicyValue:
    """What `evaluate_policy` returns.

    Attributes:
        value: The risk measure of the policy's outcome.
        budget: The budget b that attains that value.
    """

    value: float
    budget: float
    _learner: Learner = field(repr=False)

    @torch.no_grad()
    def J(self, t: Any, x: Any, b0: Any, b1: Any = 1.0) -> Tensor:
        """The policy's value function `[B]`, for states `x` `[B, d]`.

        The time `t`, the net reward `b0` and the discount factor `b1` are numbers or `[B]`.
        """
        return self._learner.value(self._state(t, x, b0, b1)).value

    @torch.no_grad()
    def q(self, t: Any, x: Any, b0: Any, b1: Any, a: Any) -> Tensor:
        """The policy's q-function `[B]`, for actions `a` `[B, m]`. The rest are as for `J`."""
        learner, state = self._learner, self._state(t, x, b0, b1)
        return learner.q(state)(torch.as_tensor(a).to(state.x)) * learner.value(state).unit

    def _state(self, t: Any, x: Any, b0: Any, b1: Any) -> State:
        t, x, b0, b1 = (torch.as_tensor(each).to(self._learner.like) for each in (t, x, b0, b1))
        if x.shape[1:] != (size := len(self._learner.env.x0),):
            raise CtrsqError(f"x must have shape [B, {size}], not {list(x.shape)}.")
        return State(t.expand(len(x)), x, b0.expand(len(x)), b1.expand(len(x)))


def evaluate_policy(
    env: Env,
    risk: RiskMeasure,
    policy: Policy | GivenPolicy,
    *,
    std: Any = None,
    known_J: KnownJ | None = None,
    data: "str | os.PathLike[str] | pd.DataFrame | TrajectoryLog | None" = None,
    seed: int = 0,
    **settings: Any,
) -> PolicyValue:
    r"""Learn J and q of a given policy, and from J its value under a risk measure.

    $$
    \text{value} = \max_b \left( b + J(0, x_0, -b, 1) \right)
    $$

    Args:
        env: The problem.
        risk: The risk measure.
        policy: A function of t `[B]` and x `[B, d]` that gives actions `[B, m]` or one action
            `[m]`, or a trained policy that does not react to a running reward.
        std: Makes the policy Gaussian, by adding normal noise of this standard deviation to each
            free component of the action. The actions must be unlimited.
        known_J: A function of (t, x, b₀, b₁) that gives J `[B]`. Only q is then learned.
        data: A log of any other policy, which replaces the simulator.
        seed: The seed of the random numbers.
        **settings: The arguments of `Settings`, such as `entropy`, and those with which `train`
            reads a log, such as `time_unit`.

    Examples:
        >>> import ctrsq
        >>> market, risk = ctrsq.Portfolio(steps=5), ctrsq.MeanVariance()
        >>> mix = ctrsq.evaluate_policy(market, risk, lambda t, x: [0.5, 0.5], iterations=10)
        >>> round(mix.value, 1)
        1.2
    """
    reading = {key: settings.pop(key, None) for key in LOG_OPTIONS}
    if unknown := settings.keys() - Settings.__dataclass_fields__.keys():
        raise CtrsqError(f"evaluate_policy has no option {', '.join(sorted(unknown))}.")
    chosen = Settings(**settings)
    if chosen.entropy and std is None:
        raise CtrsqError("A deterministic policy has no finite entropy. Give it a std.")
    log = log_of(env, data, **reading)
    rewarded = env.overrides("reward") or (log is not None and log.reward is not None)
    model = Following(_actor(env, policy, rewarded), _deviations(env, std), known_J)
    learner: Learner
    if log is None:
        learner = _Evaluator(on_cpu(env), risk, model, seed, settings=chosen)
    else:
        direct = replace(chosen, increments="observed")
        learner = LogLearner(on_cpu(env), risk, model, seed, "cpu", direct, log=log, hold_out=False)
    while not learner.done:
        learner.step()
    if chosen.iterations is None and not learner.schedule.settled:
        warn("The policy's value was still drifting when its evaluation stopped.")
    return PolicyValue(learner.plan.value, learner.plan.budget, learner)


class _Evaluator(Learner):
    def _find_action_units(self) -> None:
        """Explore on the policy's own scale, which may be far below that of the best policy."""
        with contextlib.suppress(CtrsqError):  # a policy has a value even where none is best
            super()._find_action_units()
        assert isinstance(self.model, Following)
        if self.model.std is not None:
            lever = self.scales.lever(State.start(self.like.new_tensor([self.env.x0])))
            self.scales.action_unit.fill_(max(self.model.std) * float(lever.abs()))
            return
        own = self._outcome_spread(0.0)
        for _ in range(HALVINGS):
            if self._outcome_spread(1.0) <= 1.5 * own:
                return
            self.scales.action_unit /= 2

    def _outcome_spread(self, exploration: float) -> Tensor:
        simulator = Simulator(self.env, self.seed, dtype=self.like.dtype)

        def explorer(state: State) -> Tensor:
            return self.q(state).probe(exploration, simulator.generator)

        times = coarse_grid(simulator, 100)
        return simulator.outcomes(explorer, simulator.start(256), times).std()


def _deviations(env: Env, std: Any) -> list[float] | None:
    if std is None:
        return None
    if not env.actions.unlimited:
        raise CtrsqError("A Gaussian policy needs unlimited actions.")
    given, size = checks.vector("std", std), env.actions.dimension
    if len(given) not in (1, size):
        raise CtrsqError(
            f"std has {len(given)} entries for {size} free component(s) of the action."
        )
    return [checks.number("std", each, above=0) for each in given] * (size // len(given))


def _actor(env: Env, policy: Policy | GivenPolicy, rewarded: bool) -> Actor:
    if isinstance(policy, Policy):
        if rewarded and not policy.problem.memoryless:
            raise CtrsqError(
                "This policy reacts to the reward so far, which b₀ mixes with the budget that is "
                "searched for. Score it on fresh paths with `ctrsq evaluate`."
            )
        return _actor(env, policy.act, rewarded)
    if not callable(policy):
        raise CtrsqError(
            f"policy must be a function of (t, x) or a trained policy, not {policy!r}."
        )

    def act(state: State) -> Tensor:
        action = torch.as_tensor(policy(state.t, state.x.nan_to_num(0.0, 0.0, 0.0))).to(state.x)
        shape = (len(state.t), env.actions.size)
        if action.shape not in (shape, shape[1:]):
            raise CtrsqError(
                f"policy must return shape [B, m] = {list(shape)}, not {list(action.shape)}."
            )
        return action.expand(shape)

    first = act(State.start(torch.tensor([env.x0] * (env.actions.size + 1))))
    if not torch.allclose(first, env.actions.project(first), atol=1e-4):
        raise CtrsqError(
            f"The policy's first action, {first[0].tolist()}, is not in {env.actions}."
        )
    return act
