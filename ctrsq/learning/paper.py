"""Algorithm 2 as printed: an episode from b₀ = 0, then a plain gradient step on θ and on ψ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import ranks
from ctrsq.learning.replanning import climb_budget
from ctrsq.learning.learner import Diverged, Learner
from ctrsq.learning.loss import increments, orthogonality_loss
from ctrsq.learning.settings import MAX_ITERATIONS, Settings
from ctrsq.learning.transitions import Transitions
from ctrsq.models import Model, Printed, QFunction, Structured, ValueFunction
from ctrsq.models.coverage import Coverage
from ctrsq.models.printed import COLD_START
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """Algorithm 2's inputs. The paper gives no values for them."""

    iterations: int = 1000  # N, the number of episodes
    temperature: float = 0.05  # τ
    soft: bool = False  # Theorem 4.1's normalisation, in place of the experiment's max q = 0
    value_rate: float = 0.02  # episode j's rate for θ is value_rate·(1 + j/delay)^(−value_decay)
    value_decay: float = 0.6
    q_rate: float = 0.001  # and likewise for ψ
    q_decay: float = 0.6
    delay: float = 1000.0
    start: dict[str, float] | None = None  # any of the eight parameters, by name
    checkpoint_every: int = 100  # episodes

    def __post_init__(self) -> None:
        for name in ("iterations", "checkpoint_every"):
            whole = checks.count(f"trainer.{name}", getattr(self, name), most=MAX_ITERATIONS)
            object.__setattr__(self, name, whole)
        for name in ("temperature", "delay"):
            checks.number(f"trainer.{name}", getattr(self, name), above=0)
        for name in ("value_rate", "value_decay", "q_rate", "q_decay"):
            checks.number(f"trainer.{name}", getattr(self, name), least=0)
        if not isinstance(self.soft, bool):
            raise CtrsqError(f"trainer.soft must be true or false, not {self.soft!r}.")
        if not isinstance(self.start, dict | None):
            raise CtrsqError(f"trainer.start must be such as {{a1: -4}}, not {self.start!r}.")
        for name, number in (self.start or {}).items():
            checks.choice("A name in trainer.start", name, COLD_START)
            checks.number(f"trainer.start.{name}", number, above=0 if name == "sv" else None)

    def rates(self, episode: int) -> tuple[float, float]:
        age = 1 + episode / self.delay
        return self.value_rate * age**-self.value_decay, self.q_rate * age**-self.q_decay


@torch.no_grad()
def play(simulator: Simulator, q: QFunction, temperature: Tensor) -> Transitions:
    """An episode for each τ of `temperature` [B], with actions drawn from exp(q/τb₁)."""

    def draw(state: State) -> Tensor:
        return q(state).sample(temperature * state.discount_factor, simulator.generator)

    return Transitions.observed(simulator.rollout(draw, simulator.start(len(temperature))))


def ascend(
    value: ValueFunction, q: QFunction, steps: Transitions, rates: tuple[float, float]
) -> Tensor:
    """θ ← θ + l^θ·Σξδ and ψ ← ψ + l^ψ·Σζδ. Returns each episode's summed δ."""
    terms = increments(value, q, steps)
    loss = orthogonality_loss(terms) * steps.dt.shape[1]  # a sum, as each episode is its own run
    for module, rate in zip((value, q), rates, strict=True):
        parameters = list(module.parameters())
        gradients = torch.autograd.grad(loss, parameters, retain_graph=True)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.sub_(gradient, alpha=rate)
    return terms.delta[0].sum(0)


class PaperLearner(Learner):
    """It takes the models, and the pilot episodes that set a network's units, from Learner."""

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        model: Model | str = "auto",
        seed: int = 0,
        device: torch.device | str = "cpu",
        printed: PaperSettings = PaperSettings(),  # noqa: B008 (frozen)
    ) -> None:
        if ranks.count() > 1:
            raise CtrsqError("trainer=paper takes one episode at a time, so it needs one process.")
        settings = Settings(
            iterations=printed.iterations,
            increments="observed",
            entropy=printed.temperature * printed.soft,
            dtype="float64",
            checkpoint_every=printed.checkpoint_every,
        )
        super().__init__(env, risk, model, seed, device, settings)
        self.printed, self.source.episodes = printed, 0
        self.simulator = Simulator(env, dtype=self.like.dtype, device=device)
        self.simulator.generator = self.source.generator  # which a checkpoint stores
        self.scales.center[-2] += self.plan.budget
        if isinstance(self.model, Structured):
            self._use_printed_parameters()
        elif printed.start:
            raise CtrsqError("trainer.start names parameters of model=structured only.")
        elif risk.has_budget and not self.problem.memoryless:
            warn(
                "trainer=paper starts every episode at b₀ = 0, so a network must guess J and the "
                "policy at b₀ = −budget, where they are used."
            )

    def step(self) -> dict[str, float]:
        steps = play(self.simulator, self.q, self.like.new_tensor([self.printed.temperature]))
        rates = self.printed.rates(self.iteration)
        residual = ascend(self.value, self.q, steps, rates).item()
        with torch.no_grad():
            drawn = self.q(steps.states.at(0)).sample(self.like.new_ones(1), self.source.generator)
        if not (math.isfinite(residual) and drawn.isfinite().all()):
            raise Diverged(
                f"Training diverged in episode {self.iteration + 1}: exp(q/τb₁) is no longer a "
                "density. Lower trainer.q_rate and trainer.value_rate."
            )
        self.source.episodes += 1
        self.coverage = self.coverage.join(Coverage.of(steps.states.flatten(), self.problem))
        start = self.simulator.start(1)
        self.plan = climb_budget(self.value, self.risk, self.scales, start, self.plan)
        self.schedule.plans.append(list(self.plan))
        return {
            "budget": self.plan.budget,
            "value": self.plan.value,
            "residual_mean": residual,
            "value_rate": rates[0],
            "q_rate": rates[1],
        }

    def _use_printed_parameters(self) -> None:
        if self.problem.actions.size != 2:
            raise CtrsqError("The paper's eight parameters are for two holdings. Use model=mlp.")
        self.model = Printed(self.printed.start)
        self.value = self.model.value_function(self.scales, self.risk, self.payoff).to(self.like)
        self.q = self.model.q_function(self.scales).to(self.like)
