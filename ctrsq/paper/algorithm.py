"""Algorithm 2 as printed: an episode from b₀ = 0, then a plain gradient step on θ and on ψ."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import ranks
from ctrsq.learning.divergence import Diverged
from ctrsq.learning.learner import Learner
from ctrsq.learning.loss import orthogonality_loss
from ctrsq.learning.paths import Episodes
from ctrsq.learning.replanning import climb_budget
from ctrsq.learning.settings import Settings
from ctrsq.learning.transitions import Transitions, increments
from ctrsq.models import Model, QFunction, Structured, ValueFunction
from ctrsq.models.coverage import Coverage
from ctrsq.paper.model import COLD_START, Printed
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State

STEADY = 0.003  # a change in the value, as a share of the outcome's spread


@dataclass(frozen=True, kw_only=True)
class PaperSettings(Settings):
    r"""The settings of the paper's Algorithm 2, as printed. The paper gives no values for them.

    J and q each have a learning rate, which in episode j is

    $$
    \text{rate} \cdot (1 + j / \text{delay})^{-\text{decay}}
    $$

    Args:
        iterations: The number of episodes.
        temperature: τ, where it serves only to explore.
        entropy: Above 0, it takes the place of `temperature`, and the objective includes the
            policy's entropy.
        value_rate: The first learning rate for J.
        value_decay: How fast that rate falls.
        q_rate: The first learning rate for q.
        q_decay: How fast that rate falls.
        delay: About how many episodes pass before the rates fall.
        start: Starting values for any of the paper's eight parameters, by name.
        checkpoint_every: The episodes between checkpoints.

    Examples:
        Pass it to `train` as `trainer`.

        >>> PaperSettings(value_rate=0.2, value_decay=1.0, q_decay=0.0).rates(episode=1000)
        (0.1, 0.003)
    """

    iterations: int | None = 200
    temperature: float = 0.02
    value_rate: float = 0.2
    value_decay: float = 0.6
    q_rate: float = 0.003
    q_decay: float = 0.6
    delay: float = 1000.0
    start: dict[str, float] | None = None
    checkpoint_every: int = 100
    # The algorithm leaves no choice in these.
    paths: int | None = field(default=1, init=False)
    retries: int = field(default=0, init=False)
    learning_rate: float = field(default=1.0, init=False)
    increments: str = field(default="observed", init=False)
    exploration: float = field(default=1.0, init=False)
    dtype: str = field(default="float64", init=False)
    optimizer: None = field(default=None, init=False)
    test_weight: None = field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("trainer.iterations", self.iterations)
        for name in ("temperature", "delay"):
            checks.number(f"trainer.{name}", getattr(self, name), above=0)
        for name in ("value_rate", "value_decay", "q_rate", "q_decay"):
            checks.number(f"trainer.{name}", getattr(self, name), least=0)
        if not isinstance(self.start, dict | None):
            raise CtrsqError(f"trainer.start must be such as {{a1: -4}}, not {self.start!r}.")
        for name, number in (self.start or {}).items():
            checks.choice("A name in trainer.start", name, COLD_START)
            checks.number(f"trainer.start.{name}", number, above=0 if name == "sv" else None)

    @property
    def learner_class(self) -> type["PaperLearner"]:
        return PaperLearner

    def rates(self, episode: int) -> tuple[float, float]:
        age = 1 + episode / self.delay
        return self.value_rate * age**-self.value_decay, self.q_rate * age**-self.q_decay


@torch.no_grad()
def play(
    simulator: Simulator, q: QFunction, temperature: Tensor, budget: float = 0.0
) -> Transitions:
    """An episode for each τ of `temperature` [B], with actions drawn from exp(q/τb₁)."""

    def draw(state: State) -> Tensor:
        return q(state).sample(temperature * state.discount_factor, simulator.generator)

    trajectory = simulator.rollout(draw, simulator.start(len(temperature), budget))
    return Transitions.observed(*trajectory).with_neutral_reward(simulator.env)


def ascend(
    value: ValueFunction, q: QFunction, steps: Transitions, rates: tuple[float, float]
) -> Tensor:
    """θ ← θ + l^θ·Σξδ and ψ ← ψ + l^ψ·Σζδ. Returns each episode's summed δ."""
    terms = increments(value, q, steps)
    loss = orthogonality_loss(*terms) * steps.dt.numel()  # a sum, as each episode is its own run
    for module, rate in zip((value, q), rates, strict=True):
        parameters = list(module.parameters())
        gradients = torch.autograd.grad(loss, parameters, retain_graph=True)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.sub_(gradient, alpha=rate)
    return terms.delta.sum(0)


class PaperLearner(Learner):
    """It takes the models, and the pilot episodes that set a network's units, from Learner."""

    settings: PaperSettings

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        model: Model | str = "auto",
        seed: int = 0,
        device: torch.device | str = "cpu",
        settings: PaperSettings = PaperSettings(),
    ) -> None:
        if ranks.count() > 1:
            raise CtrsqError("trainer=paper takes one episode at a time, so it needs one process.")
        super().__init__(env, risk, model, seed, device, settings)
        self.values: list[float] = []  # after each episode
        if isinstance(self.model, Structured):
            return
        if settings.start:
            raise CtrsqError("trainer.start names parameters of model=structured only.")
        if risk.has_budget and not self.problem.memoryless:
            warn(
                "trainer=paper starts every episode at b₀ = 0, so a network must guess J and the "
                "policy at b₀ = −budget, where they are used."
            )

    def step(self) -> dict[str, float]:
        temperature = self.like.new_tensor([self.settings.entropy or self.settings.temperature])
        steps = play(self.simulator, self.q, temperature)
        rates = self.settings.rates(self.iteration)
        residual = ascend(self.value, self.q, steps, rates).item()
        with torch.no_grad():
            drawn = self.q(steps.states.at(0)).sample(temperature, self.source.generator)
        if not (math.isfinite(residual) and drawn.isfinite().all()):
            raise Diverged(
                f"Training diverged in episode {self.iteration + 1}: exp(q/τb₁) is no longer a "
                "density. Lower trainer.q_rate and trainer.value_rate."
            )
        self.source.episodes += 1
        self.coverage = self.coverage.join(Coverage.of(steps.states.flatten(), self.problem))
        start = self.simulator.start(1)
        self.plan = climb_budget(self.value, self.risk, self.scales, start, self.plan)
        self.schedule.iteration += 1
        self.values.append(self.plan.value)
        self.schedule.settled = self._is_steady()
        return {
            "budget": self.plan.budget,
            "value": self.plan.value,
            "residual_mean": residual,
            "residual_rms": abs(residual),
            "value_rate": rates[0],
            "q_rate": rates[1],
        }

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"values": list(self.values)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        old = state["schedule"].get("plans", [])  # as in formats 1 and 2
        self.values = list(state.get("values", [value for _, value in old]))

    def _begin(self, like: Tensor, attempt: int = 1) -> Episodes:
        if isinstance(self.model, Printed):  # the pilot needs the model in its usual units
            self.model = Structured()
        paths = super()._begin(like, attempt)
        self.source.episodes = 0
        self.simulator = Simulator(self.env, dtype=like.dtype, device=like.device)
        self.simulator.generator = self.source.generator  # which a checkpoint stores
        self.scales.center[-2] += self.plan.budget
        if isinstance(self.model, Structured):
            self._use_printed_parameters()
        return paths

    def _is_steady(self) -> bool:
        """The algorithm has no rule for stopping. This compares the value with that halfway."""
        change = self.plan.value - self.values[(self.iteration - 1) // 2]
        return self.iteration >= 20 and abs(change) <= STEADY * float(self.scales.outcome_spread)

    def _use_printed_parameters(self) -> None:
        if self.problem.actions.size != 2:
            raise CtrsqError("The paper's eight parameters are for two holdings. Use model=mlp.")
        self.model = Printed(self.settings.start)
        self.value = self.model.value_function(self.scales, self.risk, self.payoff).to(self.like)
        self.q = self.model.q_function(self.scales).to(self.like)
