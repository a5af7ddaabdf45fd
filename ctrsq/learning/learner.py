"""CT-RS-q, an iteration at a time: collect episodes, update J and q, move the budget."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.envs.contract import check_rewards
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import ranks, units
from ctrsq.learning.budget import Plan, search_budget
from ctrsq.learning.fallback import better_of_first_and_last
from ctrsq.learning.gauss_newton import layers_of
from ctrsq.learning.logged import Logged
from ctrsq.learning.mirrored import Mirrored
from ctrsq.learning.schedule import Schedule
from ctrsq.learning.settings import Settings
from ctrsq.learning.simulated import Observed
from ctrsq.learning.sources import Batch, Source
from ctrsq.learning.update import update
from ctrsq.models import (
    Layer,
    Model,
    Policy,
    Problem,
    QFunction,
    Scales,
    ValueFunction,
    choose_model,
)
from ctrsq.models.coverage import Coverage
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State
from ctrsq.rollout.log_file import Log

PILOT_PATHS = 256


class Diverged(CtrsqError):
    """Training has left the range of numbers, and cannot go on."""


class Learner:
    """Learns from a simulator of `env`, or from `log` alone if one is given."""

    source: Source
    scales: Scales
    value: ValueFunction
    q: QFunction
    plan: Plan
    schedule: Schedule

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        model: Model | str = "auto",
        seed: int = 0,
        device: torch.device | str = "cpu",
        settings: Settings = Settings(),  # noqa: B008 (frozen)
        log: Log | None = None,
    ) -> None:
        if not isinstance(risk, RiskMeasure):
            raise CtrsqError(f"The risk measure must be one such as ctrsq.CVaR(0.1), not {risk!r}.")
        dtype = torch.float64 if settings.dtype == "float64" else torch.float32
        like = torch.empty(0, dtype=dtype, device=device)
        check_rewards(env, like)
        self.env, self.risk, self.settings, self.log = env, risk, settings, log
        self.seed = checks.count("seed", seed, least=0, most=2**32 - 1)
        self.problem = Problem.of(env, risk, settings.entropy)
        self.model = choose_model(model, self.problem)
        self.coverage = Coverage.nothing(self.problem)
        self._policy: tuple[int, Policy] | None = None  # with the iteration that it is of
        _keep_freed_memory()
        if units.needs_double(self._begin(like), self.payoff) and settings.dtype == "auto":
            try:
                self._begin(like.double())
            except CtrsqError as error:
                warn(f"States this far from zero need float64, in which the env fails: {error}")
                self._begin(like)

    @property
    def iteration(self) -> int:
        return self.schedule.iteration

    @property
    def last_iteration(self) -> int:
        """Without `settings.iterations`, it recedes for as long as the estimates drift."""
        return self.settings.iterations or self.schedule.end

    @property
    def done(self) -> bool:
        return self.iteration >= self.last_iteration

    @property
    def episodes(self) -> int:
        return self.source.episodes * ranks.count()

    @property
    def like(self) -> Tensor:
        """A tensor of the dtype and on the device of training."""
        return self.source.like

    def payoff(self, state: State) -> Tensor:
        return state.payoff(self.env)

    def step(self) -> dict[str, float]:
        """Run one iteration, and return its figures by name."""
        source, share = self.source, self.schedule.share
        paths = math.ceil(self._paths() / ranks.count())
        with torch.no_grad():
            batch = self._collect(self._budgets(paths * source.updates))
            if self.schedule.turn is None:
                if self.log is None:
                    units.follow_scales(self.scales, batch, self.payoff)
                self.coverage = Coverage.nothing(self.problem)
            seen = Coverage.of(batch.steps.states.flatten(), self.problem)
            self.coverage = self.coverage.join(Coverage(*ranks.average(seen)))
        for steps in batch.steps.split(source.updates):
            rate = self.settings.learning_rate * share
            residuals = update(self.value, self.q, steps, source.style, rate)
        self._move_budget(share)
        mean, rms, q_rms = residuals.tolist()
        spread = float(self.scales.outcome_spread)
        largest = torch.stack([layer.matrix.norm() for layer in self._layers()]).max().item()
        if not (math.isfinite(sum(self.plan) + mean) and largest < 200):
            raise self._diverged("the value function blew up")
        self.schedule.record(*self.plan, spread)
        return {
            "budget": self.plan.budget,
            "value": self.plan.value,
            "residual_mean": mean,
            "residual_rms": rms,
            "q_residual_rms": q_rms,
            "step_share": share,
        }

    def policy(self) -> Policy:
        """Algorithm 1's policy as it stands. Later training does not change it."""
        if self._policy is None or self._policy[0] != self.iteration:
            q = self.q
            if self.done and self.log is None and not self.settings.entropy:
                q = better_of_first_and_last(self.env, self.risk, q, self.plan.budget)
            self._policy = self.iteration, Policy(self.model, q, self.coverage, *self.plan).frozen()
        return self._policy[1]

    def parameters(self) -> dict[str, Tensor]:
        """The model's parameters that mean something by themselves, by name."""
        return self.model.readout(self.value, self.q)

    def state_dict(self) -> dict[str, Any]:
        """All that the next iteration depends on, as plain data. Every rank must call this."""
        return {
            "value": self.value.state_dict(),
            "q": self.q.state_dict(),
            "plan": list(self.plan),
            "schedule": asdict(self.schedule),
            "coverage": list(self.coverage),
            "sources": ranks.gather(self.source.state_dict()),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if len(state["sources"]) != ranks.count():
            raise CtrsqError(
                f"The run was trained by {len(state['sources'])} process(es), and must be resumed "
                f"by as many, not {ranks.count()}."
            )
        self.value.load_state_dict(state["value"])
        self.q.load_state_dict(state["q"])
        self.plan, self.schedule = Plan(*state["plan"]), Schedule(**state["schedule"])
        self.coverage, self._policy = Coverage(*state["coverage"]), None
        self.source.load_state_dict(state["sources"][ranks.rank()])

    def _make_source(self, like: Tensor, seed: int) -> Source:
        if self.log is not None:
            return Logged(self.env, self.log, like, seed)
        simulator = Simulator(self.env, seed, dtype=like.dtype, device=like.device)
        kind = Mirrored if self.settings.increments == "mirrored" else Observed
        return kind(simulator, self.settings.exploration)

    @torch.no_grad()
    def _begin(self, like: Tensor) -> Batch:
        """Build the models, and find the problem's units and a first budget on pilot episodes."""
        own_seed = np.random.SeedSequence([self.seed, ranks.rank()]).generate_state(1)[0]
        self.source = self._make_source(like, int(own_seed))
        most = self.source.most_paths * ranks.count()
        checks.count("trainer.paths, for a problem of this size,", self._paths(), most=most)
        self.schedule = Schedule(self.source.iterations(self.model))
        self.scales = Scales(self.problem).to(like)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.value = self.model.value_function(self.scales, self.risk, self.payoff).to(like)
            self.q = self.model.q_function(self.scales).to(like)
        if {id(layer.matrix) for layer in self._layers()} != {
            id(parameter) for module in (self.value, self.q) for parameter in module.parameters()
        }:
            raise CtrsqError(
                f"Every parameter of {self.model!r} must live in a ctrsq.models.Layer."
            )
        self._find_action_units()
        batch = self._collect(like.new_zeros(min(PILOT_PATHS, 2 * self.source.most_paths)))
        outcomes = self.payoff(batch.ends).double()
        if self.risk.positive:
            outcomes = outcomes[outcomes > 0] if (outcomes > 0).any() else outcomes
        self.risk.check_outcomes(outcomes)
        budget, value = ranks.average([self.risk.budget(outcomes), self.risk.score(outcomes)])
        self.plan = Plan(budget.item(), value.item())
        units.set_scales(self.scales, batch, self.payoff)
        self.scales.center[-2] -= self.plan.budget
        return batch

    def _find_action_units(self) -> None:
        self.source.find_action_units(self.risk, self.scales)

    def _paths(self) -> int:
        return self.settings.paths or self.source.paths

    def _layers(self) -> list[Layer]:
        return layers_of(self.value) + layers_of(self.q)

    def _collect(self, budgets: Tensor) -> Batch:
        batch = self.source.collect(self.q, budgets)
        finite = batch.steps.finite() & self.payoff(batch.ends).isfinite()
        if ranks.average([finite.double().mean()])[0] < 0.5:
            raise self._diverged("most episodes reached NaN or infinity")
        if batch.steps.replayed and self.iteration:
            # A replay's noise is not the path's, so leaving out wild paths biases nothing.
            tame = finite & (self.scales.typicality(batch.steps.states).amin(0) > 1e-3)
            if self.risk.positive:
                tame &= self.payoff(batch.ends) > 0
            finite = tame if tame.double().mean() > 0.5 else finite
        return batch if finite.all() else batch.episodes(finite)

    def _budgets(self, paths: int) -> Tensor:
        """Spread around the current budget, so that J is known on both sides of it."""
        return self.plan.budget + self._budget_spread() * self.source.normals(paths)

    def _budget_spread(self) -> float:
        if self.problem.memoryless or not self.risk.has_budget:
            return 0.0
        share = self.source.style.budget_spread * self.schedule.stride
        return share * float(self.scales.outcome_spread)

    def _move_budget(self, share: float) -> None:
        start = State.start(self.like.new_tensor([self.problem.x0]))
        spread = self._budget_spread()
        best = search_budget(self.value, self.risk, self.scales, start, self.plan, 2 * spread)
        if spread and self.log is None:  # a log cannot follow the budget to new states
            self.schedule.adapt_stride((best.budget - self.plan.budget) / (2 * spread))
        damping = self.source.style.budget_damping * math.sqrt(share) if spread else 1.0
        self.plan = Plan(self.plan.budget + damping * (best.budget - self.plan.budget), best.value)

    def _diverged(self, symptom: str) -> Diverged:
        cure = (
            "Lower trainer.learning_rate."
            if self.settings.learning_rate > 1
            else "The optimum may be infinite: lower the risk aversion, or limit the actions."
        )
        return Diverged(f"Training diverged in iteration {self.iteration + 1}: {symptom}. {cure}")


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones in place of mapping new pages.

    Page faults would otherwise take about a third of an iteration. Elsewhere this does nothing.
    """
    torch.empty(30 << 20, dtype=torch.uint8)
