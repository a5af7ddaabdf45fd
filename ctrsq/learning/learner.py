"""CT-RS-q, an iteration at a time: collect episodes, update J and q, move the budget."""

import math
from dataclasses import asdict, replace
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
from ctrsq.learning.replay import Replayed
from ctrsq.learning.schedule import Schedule
from ctrsq.learning.settings import Settings
from ctrsq.learning.single_steps.source import Observed
from ctrsq.learning.sources import Source
from ctrsq.learning.units import Episodes, Extent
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

PILOT_PATHS = 256  # for the first scales, which need only be right to a factor of two
MOST_NORM = 200.0  # of a layer's matrix; in standardised units a sound one stays far below


class Diverged(CtrsqError):
    """Training has left the range of numbers, and cannot go on."""


class Learner:
    """Learns from a simulator of `env`. A subclass may take its episodes from another `Source`."""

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
    ) -> None:
        if not isinstance(risk, RiskMeasure):
            raise CtrsqError(f"The risk measure must be one such as ctrsq.CVaR(0.1), not {risk!r}.")
        dtype = torch.float64 if settings.dtype == "float64" else torch.float32
        like = torch.empty(0, dtype=dtype, device=device)
        check_rewards(env, like)
        self.env, self.risk, self.settings = env, risk, settings
        self.seed = checks.count("seed", seed, least=0, most=2**32 - 1)
        single_steps = settings.increments != "mirrored"
        problem = Problem.of(env, risk, settings.entropy)
        self.problem = replace(problem, compact=single_steps or problem.amounts)
        self.model = choose_model(model, self.problem)
        self.coverage = Coverage.nothing(self.problem)
        self._policy: tuple[int, Policy] | None = None  # with the iteration that it is of
        _keep_freed_memory()
        if units.needs_double(self._begin(like)) and settings.dtype == "auto":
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
        with torch.no_grad():
            episodes = self._checked(source.collect(self.q, self._budgets()))
            if self.schedule.turn is None:
                source.follow_scales(self.value, self.q, episodes, self.payoff)
                self.coverage = Coverage.nothing(self.problem)
            seen = Coverage.of(episodes.states.flatten(), self.problem)
            self.coverage = self.coverage.join(Coverage(*ranks.average(seen)))
        residuals = source.learn(self.value, self.q, self.settings.learning_rate * share)
        self._move_budget(share)
        mean, rms, q_rms = residuals.tolist()
        spread = float(self.scales.outcome_spread)
        largest = torch.stack([layer.matrix.norm() for layer in self._layers()]).max().item()
        if not (math.isfinite(sum(self.plan) + mean) and largest < MOST_NORM):
            raise self._diverged("the value function blew up")
        self.schedule.record(*self.plan, spread, source.misfit(rms, spread))
        return {
            "budget": self.plan.budget,
            "value": self.plan.value,
            "residual_mean": mean,
            "residual_rms": rms,
            "q_residual_rms": q_rms,
            "step_share": share,
        }

    def retry(self, afresh: bool) -> None:
        """Take full steps again, with more paths: from here, or `afresh` from a new pilot."""
        schedule, episodes = self.schedule.again(), self.source.episodes
        if afresh:
            self._begin(self.like, schedule.attempt)
            self.source.episodes += episodes
        self.schedule, self._policy = schedule, None

    def policy(self) -> Policy:
        """Algorithm 1's policy as it stands. Later training does not change it."""
        if self._policy is None or self._policy[0] != self.iteration:
            q = self.q
            if self.done and self.source.env is not None and not self.settings.entropy:
                q = better_of_first_and_last(self.source.env, self.risk, q, self.plan.budget)
            self._policy = self.iteration, Policy(self.model, q, self.coverage, *self.plan).frozen()
        return self._policy[1]

    def parameters(self) -> dict[str, Tensor]:
        """The model's parameters that mean something by themselves, by name."""
        return self.model.readout(self.value, self.q)

    def state_dict(self) -> dict[str, Any]:
        """All that the next iteration depends on, as plain data. Every rank must call this."""
        return {
            "compact": self.problem.compact,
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
        if (compact := state.get("compact", True)) != self.problem.compact:  # as in format 1
            self.problem = replace(self.problem, compact=compact)
            self._begin(self.like)
        self.value.load_state_dict(state["value"])
        self.q.load_state_dict(state["q"])
        self.plan, self.schedule = Plan(*state["plan"]), Schedule(**state["schedule"])
        self.coverage, self._policy = Coverage(*state["coverage"]), None
        self.source.load_state_dict(state["sources"][ranks.rank()])

    def _make_source(self, like: Tensor, seed: int) -> Source:
        simulator = Simulator(self.env, seed, dtype=like.dtype, device=like.device)
        if self.settings.increments == "mirrored":
            return Replayed(simulator, self.settings.exploration, self.risk)
        return Observed(simulator, self.settings.exploration)

    @torch.no_grad()
    def _begin(self, like: Tensor, attempt: int = 1) -> Extent:
        """Build the models, and find the problem's units and a first budget on pilot episodes."""
        own_seed = np.random.SeedSequence([self.seed, ranks.rank()]).generate_state(attempt)[-1]
        self.source = self._make_source(like, int(own_seed))
        self.schedule = Schedule(self.source.iterations(self.model))
        most = self.source.most_paths * ranks.count()
        checks.count("trainer.paths, for a problem of this size,", self._paths(), most=most)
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
        paths = min(PILOT_PATHS, self.source.most_paths)
        episodes = self._checked(self.source.begin(self.value, self.q, paths, self.payoff))
        outcomes = self.payoff(episodes.of_policy().ends).double()
        if self.risk.positive:
            outcomes = outcomes[outcomes > 0] if (outcomes > 0).any() else outcomes
        self.risk.check_outcomes(outcomes)
        value = self.risk.score(outcomes) + episodes.of_policy().neutral_to_come()[0].mean()
        budget, value = ranks.average([self.risk.budget(outcomes), value])
        self.plan = Plan(budget.item(), value.item())
        extent = units.measure(self.scales, episodes, self.payoff)
        units.set_scales(self.scales, extent)
        self.scales.center[-2] -= self.plan.budget
        return extent

    def _find_action_units(self) -> None:
        self.source.find_action_units(self.risk, self.scales)

    def _paths(self) -> int:
        usual = self.source.paths * min(self.schedule.attempt, 2)
        return self.settings.paths or min(usual, self.source.most_paths * ranks.count())

    def _layers(self) -> list[Layer]:
        return layers_of(self.value) + layers_of(self.q)

    def _checked(self, episodes: Episodes) -> Episodes:
        """The episodes, with a sound one in the place of each that overflowed, unless most did."""
        finite = self.payoff(episodes.ends).isfinite() & episodes.ends.x.isfinite().all(-1)
        if ranks.average([finite.double().mean()])[0] < 0.5:
            raise self._diverged("most episodes reached NaN or infinity")
        return episodes.without(~finite)

    def _budgets(self) -> Tensor:
        """One for each of this process's paths, so that J is known on both sides of the budget."""
        paths = math.ceil(self._paths() / ranks.count())
        return self.plan.budget + self._budget_spread() * self.source.normals(paths)

    def _budget_spread(self) -> float:
        if self.problem.memoryless or not self.risk.has_budget:
            return 0.0
        share = self.source.budget_spread * self.schedule.stride
        return share * float(self.scales.outcome_spread)

    def _move_budget(self, share: float) -> None:
        start = self.source.first_state() or State.start(self.like.new_tensor([self.problem.x0]))
        spread = self._budget_spread()
        best = search_budget(self.value, self.risk, self.scales, start, self.plan, 2 * spread)
        if spread and self.source.follows_budget:
            self.schedule.adapt_stride((best.budget - self.plan.budget) / (2 * spread))
        damping = self.source.budget_damping * math.sqrt(share) if spread else 1.0
        self.plan = Plan(self.plan.budget + damping * (best.budget - self.plan.budget), best.value)

    def _diverged(self, symptom: str) -> Diverged:
        if self.settings.learning_rate > 1:
            cure = "Lower trainer.learning_rate."
        elif not self.env.actions.bounded:
            cure = (
                "Large actions may make the steps unstable, or the optimum may be infinite: "
                "limit the actions, raise env.steps, or change the risk aversion."
            )
        else:
            cure = (
                "The actions are limited, so the likely cause is a state that escapes, or a reward "
                "that is not finite in states near the usual ones. Raise env.steps, lower "
                "trainer.exploration, or make the env's methods finite for every state."
            )
        return Diverged(f"Training diverged in iteration {self.iteration + 1}: {symptom}. {cure}")


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones in place of mapping new pages.

    Page faults would otherwise take about a third of an iteration. Elsewhere this does nothing.
    """
    torch.empty(30 << 20, dtype=torch.uint8)
