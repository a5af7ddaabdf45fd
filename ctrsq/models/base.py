"""The one interface behind which every value function and q-function stands."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State
from ctrsq.specs import Described

Payoff = Callable[[State], Tensor]  # b₀ + b₁h(x)

FAR, FAR_SHARE = 3.0, 0.25  # this share of probes goes so many times as far, to see q's whole shape
BEND_SHARE = 0.25  # of comparisons, that measure q's curvature


class Valuation(NamedTuple):
    """J, and the unit in which its changes and q are measured, both [...].

    Dividing by φ′ turns utility into money, which keeps steep utilities of order one.
    """

    value: Tensor
    unit: Tensor | float = 1.0


class Comparison(NamedTuple):
    """A sum of q over a few actions, with factors that add up to 0. The last action is a probe."""

    actions: Tensor  # [P, ..., m]
    factors: Tensor  # [P, ...]
    weights: Tensor  # [...], how much each counts, beside `ActionValues.emphasis`

    @property
    def bends(self) -> Tensor:
        """Which [...] measure a curvature."""
        return self.factors[0] == -2

    def of(self, values: Tensor) -> Tensor:
        """The sum, given `values` [P, ...] for the actions."""
        return (self.factors * values).sum(0)


class ValueFunction(nn.Module, ABC):
    """J(t, x, b₀, b₁), with J = φ(b₀ + b₁h(x)) at the horizon by construction."""

    @abstractmethod
    def forward(self, state: State) -> Valuation: ...


class ActionValues(ABC):
    """q(state, ·) for a batch of states [...]. Actions are [..., m], or several [P, ..., m]."""

    mode: Tensor  # [..., m], the greedy action

    def __init__(self, scales: Scales, state: State) -> None:
        self.scales, self.state = scales, state
        self.actions = scales.problem.actions

    def __call__(self, action: Tensor) -> Tensor:
        """q, with max q = 0 (hard) or ∫exp(q/τb₁)da = 1 (soft), as the problem says."""
        temperature = self.scales.problem.temperature
        advantage = self.advantage(action)  # first, so that what it caches keeps its gradient
        if not temperature:
            return advantage
        heat = temperature * self.state.discount_factor
        with torch.no_grad():
            normaliser = heat * self.log_partition(heat)
        return advantage - normaliser

    def project(self, action: Tensor) -> Tensor:
        """The nearest action that is allowed in each state."""
        return self.scales.problem.project(action, self.state.x, self.state.t)

    @abstractmethod
    def advantage(self, action: Tensor) -> Tensor:
        """q(action) − q(mode)."""

    @abstractmethod
    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        """An exploratory action [..., m] in the action set, about `size` units from the mode."""

    def comparison(self, size: float, generator: torch.Generator) -> Comparison:
        """A difference in q that is worth measuring, around the mode.

        Mostly it is a probe less its mirror image, which shows q's slope whatever its curvature.
        Otherwise it is their sum less twice the mode, which shows the curvature whatever the slope.
        """
        lots = self.mode.new_empty(2, *self.mode.shape[:-1]).uniform_(generator=generator)
        probe = self.probe(size, generator)
        far = self.project(torch.lerp(self.mode, probe, FAR))
        is_far = lots[0] < FAR_SHARE
        probe = torch.where(is_far[..., None], far, probe)
        mirror = self.project(2 * self.mode - probe)
        bend = (lots[1] < BEND_SHARE).to(lots)
        signs = torch.stack([-2 * bend, 2 * bend - 1, torch.ones_like(bend)])
        weights = torch.where(is_far, FAR**-2, 1.0).to(lots)
        return Comparison(torch.stack([self.mode, mirror, probe]), signs, weights)

    @abstractmethod
    def displacement(self, noise: Tensor) -> Tensor:
        """Turn standard normals [..., dimension] into a change of action of about one unit."""

    @abstractmethod
    def emphasis(self, action: Tensor, near: float) -> Tensor:
        """A weight for ζ that makes every state and action teach about equally.

        It grows toward the mode, until the squared distance in units falls below `near`.
        """

    def importance(self) -> Tensor:
        """How much an error in the mode costs in each state [...], up to a common factor."""
        return torch.ones_like(self.state.t)

    def log_partition(self, heat: Tensor) -> Tensor:
        """log ∫exp(advantage/heat)da, by quadrature over a bounded set."""
        return self._log_masses(heat)[1].logsumexp(0)

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        """A draw from the density ∝ exp(q/heat), on the quadrature nodes of a bounded set."""
        nodes, log_masses = self._log_masses(heat)
        chances = (
            log_masses.softmax(0)
            .flatten(1)
            .T.to(nodes.device if generator is None else generator.device)
        )
        chosen = torch.multinomial(chances, 1, generator=generator).to(nodes.device)
        return self.project(nodes[chosen[:, 0]].reshape(self.mode.shape))

    def _log_masses(self, heat: Tensor) -> tuple[Tensor, Tensor]:
        nodes, widths = (part.to(self.mode) for part in self.actions.grid())
        spread_out = (-1, *[1] * heat.ndim)
        advantages = self.advantage(nodes.reshape(*spread_out, self.actions.size))
        return nodes, advantages / heat + widths.log().reshape(spread_out)


class QFunction(nn.Module, ABC):
    """q(t, x, b₀, b₁, a), called as `q(state)(action)`. It needs none of the env's code."""

    improves = True  # whether learning moves the mode, rather than a given policy fixing it

    def __init__(self, scales: Scales) -> None:
        super().__init__()
        self.scales = scales

    @abstractmethod
    def forward(self, state: State) -> ActionValues: ...

    def stiffen(self, factor: Tensor) -> None:
        """Multiply q by `factor` and keep the policy, if this model can."""

    def stretch(self, unit: Tensor) -> bool:
        """Adopt a new unit of action [m] and keep the policy, if this model can."""
        return False


class Model(Described, ABC):
    """A family of value functions and q-functions. Subclass it to add a model of your own.

    Write `value_function`, `q_function`, and `arguments`, which gives the constructor's arguments
    as plain data. Keep every learned parameter in a `Layer`.

    Examples:
        The shortest way is to change a built-in model.

        >>> from ctrsq.models import MLP
        >>> class Patient(MLP):
        ...     name, iterations = "patient", 100
        >>> Patient(width=16).arguments()
        {'width': 16, 'depth': 2}
    """

    name: str
    iterations = 30  # of full steps at least, and as many again of averaging

    def misfit(self, problem: Problem) -> str | None:
        """Why this family cannot express the problem's solution, if it cannot."""
        return None

    @abstractmethod
    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        """A new J, in the units `scales`. At the horizon it must equal φ of the `payoff`."""

    @abstractmethod
    def q_function(self, scales: Scales) -> QFunction:
        """A new q, in the units `scales`."""

    def readout(self, value: ValueFunction, q: QFunction) -> dict[str, Tensor]:
        """The parameters that mean something by themselves, by name."""
        return {}
