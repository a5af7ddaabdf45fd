"""The one interface behind which every value function and q-function stands."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctrsq.errors import CtrsqError
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State
from ctrsq.specs import Described

Payoff = Callable[[State], Tensor]  # b₀ + b₁h(x)

LEAST_PROBE = 0.25  # units of action; a smooth q has no edge to find, and rounding would blur it
NEAR = 0.1  # of a probe's usual squared length, below which a shorter one counts for no more
REACH = 16.0  # units of action, beyond which a limit is too far away to say what is worth trying


class Valuation(NamedTuple):
    """J, and the unit in which its changes and q are measured, both [...].

    Dividing by φ′ turns utility into money, which keeps steep utilities of order one.
    """

    value: Tensor
    unit: Tensor | float = 1.0


class Candidates(NamedTuple):
    """Actions to set against each other in each of N states, on common noise."""

    actions: Tensor  # [P, N, m]
    notes: Tensor  # [N, ...], whatever `contrasts` needs to know of how they were chosen


class Contrasts(NamedTuple):
    """Sums over a trial's actions whose factors add up to 0, so that J's level drops out."""

    q: Tensor  # [C, N]
    measured: Tensor  # [C, N], the same sums of the rates at which J rose
    weights: Tensor  # [C, N], on the test function ∂q/∂ψ


class ValueFunction(nn.Module, ABC):
    """J(t, x, b₀, b₁), with J = φ(b₀ + b₁h(x)) at the horizon by construction."""

    @abstractmethod
    def forward(self, state: State) -> Valuation: ...

    def worth(self, state: State) -> Tensor:
        """J, or a rising function of it that is easier to fit, such as the sure amount."""
        return self(state).value

    def unit(self, state: State) -> Tensor | float:
        """What one more of money adds to the `worth`."""
        return self(state).unit

    def expect(self, worths: Tensor, weights: Tensor) -> Tensor:
        """The worth of a lottery, whose outcomes lie along the first axis."""
        return worths[0] + (weights * (worths - worths[0])).sum(0)

    def influence(self, worth: Tensor, expected: Tensor) -> Tensor | float:
        """How much a lottery's `expected` worth moves with one outcome's, over its chance."""
        return 1.0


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

    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        """An exploratory action [..., m] in the action set, about `size` units from the mode."""
        noise = torch.empty_like(self.mode[..., : self.actions.dimension])
        return self.project(
            self.mode + size * self.displacement(noise.normal_(generator=generator))
        )

    def trial(self, size: float, generator: torch.Generator) -> Candidates:
        """The mode, a probe about `size` units from it, and the probe's mirror image."""
        size = max(size, LEAST_PROBE)
        probe = self.probe(size, generator)
        actions = torch.stack([self.mode, probe, self.project(2 * self.mode - probe)])
        return Candidates(actions, self.emphasis(probe, NEAR * size**2))

    def contrasts(self, trial: Candidates, rates: Tensor) -> Contrasts:
        """q's slope whatever its curvature, and its curvature whatever the slope.

        `rates` [P, N] are those at which J rose under each of the trial's actions.
        """
        factors = rates.new_tensor([[0, 1, -1], [-2, 1, 1]])
        q = factors @ self.advantage(trial.actions).to(rates)
        return Contrasts(q, factors @ rates, trial.notes.expand_as(q))

    def anywhere(self, generator: torch.Generator) -> Tensor:
        """An action [..., m] from the whole set. Each component is, at even odds, some units from
        the mode or anywhere between its limits, and then often on one.
        """
        mode, actions, scales = self.mode, self.actions, self.scales
        kind, place = mode.new_empty(2, *mode.shape).uniform_(generator=generator)
        normal, length = mode.new_empty(2, *mode.shape).normal_(generator=generator)
        unit = (scales.action_unit / scales.lever(self.state)).abs()
        low, high = mode.new_tensor(actions.low), mode.new_tensor(actions.high)
        if limits := scales.problem.schema.limits:
            low, high = limits.bounds(self.state.x, actions, self.state.t)
        spread_out = (kind < 0.5) & (high - low).isfinite()
        low, high = low.maximum(mode - REACH * unit), high.minimum(mode + REACH * unit)
        near = mode + unit * normal * (length / 2).exp()
        return self.project(torch.where(spread_out, low.lerp(high, 1.2 * place - 0.1), near))

    @abstractmethod
    def displacement(self, noise: Tensor) -> Tensor:
        """Turn standard normals [..., dimension] into a change of action of about one unit."""

    @abstractmethod
    def emphasis(self, action: Tensor, near: float) -> Tensor:
        """A weight for ζ that makes every state and action teach about equally.

        It grows toward the mode, until the squared distance in units falls below `near`.
        """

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


class Model(Described, ABC):
    """A family of value functions and q-functions. Subclass it to add a model of your own.

    Write `value_function`, `q_function`, and `arguments`, which gives the constructor's arguments
    as plain data. To change only the networks, use `Networks`.

    Examples:
        The shortest way is to change a built-in model.

        >>> from ctrsq.models import MLP
        >>> class Patient(MLP):
        ...     name, iterations = "patient", 100
        >>> Patient(width=16).arguments()
        {'width': 16, 'depth': 2}
    """

    name: str
    iterations = 24  # half the length of the first cycle of training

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


def load_weights(module: nn.Module, weights: dict[str, Tensor], assign: bool = False) -> None:
    try:
        module.load_state_dict(weights, assign=assign)
    except RuntimeError as error:
        cause = str(error).splitlines()[-1].strip()
        raise CtrsqError(
            f"The model is not the one that the run was trained with. {cause}"
        ) from None
