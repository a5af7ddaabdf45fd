"""Algorithm 1's policy, ready to deploy."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.models.base import Model, QFunction, ValueFunction, load_weights
from ctrsq.models.coverage import Coverage
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State


@dataclass(frozen=True, eq=False)
class Policy:
    r"""A trained policy, from `train`, `load` or `replan`. It needs none of the env's code.

    At the time t, in the state x and with the discounted reward y so far, it takes the action

    $$
    \arg\max_a q(t, x, y - \text{budget}, e^{-δ(t - \text{start})}, a)
    $$

    Attributes:
        budget: The best budget b of the risk measure, such as the value at risk under CVaR.
        value: The objective that the learner expects the policy to attain.
        start: The time from which it was planned. It is 0 unless the policy is from `replan`.

    Examples:
        >>> import ctrsq
        >>> policy = ctrsq.train(ctrsq.Portfolio(steps=5), ctrsq.MeanVariance()).policy
        >>> policy.act(t=0.4, x=[[0.8], [1.0], [1.2]]).shape  # two weights for each wealth
        torch.Size([3, 2])
        >>> policy.sample(t=0.4, x=[[1.0]], temperature=0.01).shape
        torch.Size([1, 2])
    """

    _model: Model
    _q: QFunction
    _coverage: Coverage
    budget: float
    value: float
    start: float = 0.0

    def __repr__(self) -> str:
        return f"Policy({self._model.name}, value={self.value:.6g}, budget={self.budget:.6g})"

    @property
    def problem(self) -> Problem:
        return self._q.scales.problem

    @property
    def q(self) -> QFunction:
        return self._q

    @property
    def coverage(self) -> Coverage:
        return self._coverage

    @torch.no_grad()
    def act(self, t: Any, x: Any, y: Any = 0.0) -> Tensor:
        """The best action `[B, m]` in each state. For a portfolio, it is every holding's weight.

        Args:
            t: The time, as a number or `[B]`.
            x: The states, `[B, d]`.
            y: The discounted running reward so far, as a number or `[B]`.
        """
        x = _tensor("x", x)
        state = self._state(t, x, y)
        return self._deliver(self._q(state).mode, x, state.t)

    @torch.no_grad()
    def sample(
        self,
        t: Any,
        x: Any,
        y: Any = 0.0,
        *,
        temperature: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A random action `[B, m]` in each state, with a density proportional to exp(q/τb₁).

        Args:
            t: The time, as a number or `[B]`.
            x: The states, `[B, d]`.
            y: The discounted running reward so far, as a number or `[B]`.
            temperature: τ. By default it is the `entropy` of training, which must then be above 0.
            generator: The source of random numbers. By default it is PyTorch's global one.
        """
        if temperature is None and not self.problem.temperature:
            raise CtrsqError("This policy was trained without entropy: give sample a temperature.")
        temperature = self.problem.temperature if temperature is None else temperature
        x = _tensor("x", x)
        state = self._state(t, x, y)
        heat = checks.number("temperature", temperature, above=0) * state.discount_factor
        return self._deliver(self._q(state).sample(heat, generator), x, state.t)

    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        """Act, unchecked, in a rollout whose `net_reward` is the reward so far."""
        like = self._q.scales.center
        inner = state.map(lambda field: field.to(like))
        inner = inner._replace(net_reward=inner.net_reward - self.budget)
        return self._q(inner).mode.to(state.x)

    def covers(self, t: float, x: Tensor) -> bool:
        return not self._coverage.outside(self._state(t, x, 0.0), self.problem.horizon).any()

    def warn_if_uncovered(
        self, t: Any, x: Any, y: Any = 0.0, *, names: list[str] | None = None
    ) -> None:
        """Warn where training saw nothing like this state, so that the policy extrapolates."""
        state = self._state(t, _tensor("x", x), y)
        if complaint := self._coverage.complaint(state, self.problem.horizon, names):
            warn(f"The policy extrapolates: {complaint}.")

    def _state(self, t: Any, x: Tensor, y: Any) -> State:
        problem, like = self.problem, self._q.scales.center
        if x.ndim != 2 or x.shape[1] != len(problem.x0):
            raise CtrsqError(f"x must have shape [B, {len(problem.x0)}], not {list(x.shape)}.")
        t, y = _column("t", t, len(x)), _column("y", y, len(x))
        slack = 1e-6 * problem.horizon
        if (t < self.start - slack).any() or (t > problem.horizon + slack).any():
            raise CtrsqError(
                f"t must lie between {self.start:g} and the horizon, {problem.horizon:g}."
            )
        discount_factor = torch.exp(-problem.discount * (t - self.start))
        return State(t, x, y - self.budget, discount_factor).map(lambda field: field.to(like))

    def _deliver(self, action: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """In x's dtype and on its device, with the limits exact there too."""
        dtype = torch.promote_types(x.dtype, torch.float32)
        return self.problem.finish(action.to(x.device), x, t.to(x.device), dtype)

    def frozen(self) -> "Policy":
        """A copy that later training does not change."""
        return replace(self, _q=copy.deepcopy(self._q).requires_grad_(False))

    def value_function(self, env: Env, risk: RiskMeasure, weights: dict) -> ValueFunction:
        """The J that was learned with this policy, from its stored weights."""
        scales = copy.deepcopy(self._q.scales)
        with torch.random.fork_rng(devices=[]):
            value = self._model.value_function(scales, risk, lambda state: state.payoff(env))
        load_weights(value.to(scales.center), weights)
        return value

    def to_data(self) -> dict[str, Any]:
        return {
            "model": self._model.spec(),
            "problem": self.problem.to_data(),
            "q": self._q.state_dict(),
            "coverage": list(self._coverage),
            "budget": self.budget,
            "value": self.value,
            "start": self.start,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any], model: Model | None = None) -> "Policy":
        """`model` is needed where plain data could not describe the one that was trained."""
        if model is not None and not isinstance(model, Model):
            raise CtrsqError(f"model must be one such as ctrsq.models.Networks, not {model!r}.")
        if model is None and data["model"]["kind"] == "Networks":
            raise CtrsqError(
                "This run was trained with your own networks, and stores their weights but no "
                "code. Give the same model again: ctrsq.load(run, model=Networks(...)) in Python, "
                "or model=NAME with --config-dir DIR on the command line."
            )
        model = model or Model.from_spec(data["model"])
        with torch.random.fork_rng(devices=[]):  # loading leaves the user's random numbers alone
            q = model.q_function(Scales(Problem.from_data(data["problem"])))
        load_weights(q, data["q"], assign=True)
        coverage = Coverage(*data["coverage"])
        q.requires_grad_(False)
        return cls(model, q, coverage, data["budget"], data["value"], data["start"])


def _tensor(name: str, value: Any) -> Tensor:
    try:
        tensor = value if torch.is_tensor(value) else torch.from_numpy(np.array(value, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise CtrsqError(f"{name} must be a number, an array or a tensor: {error}") from error
    if not tensor.isfinite().all():
        raise CtrsqError(f"{name} contains NaN or infinity.")
    return tensor


def _column(name: str, value: Any, rows: int) -> Tensor:
    tensor = _tensor(name, value).double().cpu()
    if tensor.numel() not in (1, rows) or tensor.squeeze().ndim > 1:
        raise CtrsqError(
            f"{name} must be a number or have shape [{rows}], not {list(tensor.shape)}."
        )
    return tensor.reshape(-1).expand(rows)
