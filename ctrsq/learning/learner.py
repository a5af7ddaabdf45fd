"""CT-RS-q, an iteration at a time: collect paths, measure δ, fit J and q, move the budget."""

import copy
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
from ctrsq.learning.budget import Plan, plan_of, search_budget
from ctrsq.learning.contest import judge, standings
from ctrsq.learning.divergence import Diverged, diverged
from ctrsq.learning.fitting import Fitter
from ctrsq.learning.observed import Observed
from ctrsq.learning.paths import Episodes
from ctrsq.learning.replayed import Replayed
from ctrsq.learning.schedule import Schedule, Stage
from ctrsq.learning.settings import Settings
from ctrsq.learning.sources import Lessons, Simulated, Source
from ctrsq.models import Model, Policy, Problem, QFunction, Scales, ValueFunction, choose_model
from ctrsq.models.base import load_weights
from ctrsq.models.coverage import Coverage
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State, time_grid

VALUE_RATE, Q_RATE = 1e-2, 5e-3  # of the default optimiser; q is slower, since it rests on J
SWEEP = 8  # iterations in which paths start ever earlier, if the first policy lets them explode
FOLLOWING = 0.3  # the share of the way that the units move in an iteration

Snapshot = dict[str, Any]  # J, q and the plan, as plain data


class Learner:
    """Learns from a simulator of `env`. A subclass may take its paths from another `Source`."""

    source: Source
    scales: Scales
    value: ValueFunction
    q: QFunction
    plan: Plan
    schedule: Schedule
    kept: dict[str, Snapshot]  # earlier policies, and the live one while one of those stands in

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
        problem = Problem.of(env, risk, settings.entropy)
        self.problem = replace(
            problem, compact=settings.increments != "mirrored" or problem.amounts
        )
        self.model = choose_model(model, self.problem)
        _keep_freed_memory()
        paths = self._begin(like)
        if settings.dtype == "auto" and units.needs_double(self.scales, paths):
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
        """Without `settings.iterations`, it recedes for as long as a cycle pays."""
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
        schedule = self.schedule
        if schedule.iteration >= schedule.end:
            schedule.extend()
        if "aside" in self.kept:
            self._restore(self.kept.pop("aside"))
        stage = schedule.stage
        try:
            lessons = self._learn(stage)
        except Diverged:
            if "best" not in self.kept:
                raise
            self._restore(self.kept["best"])
            schedule.iteration += 1
            schedule.began = schedule.iteration - schedule.length
            return self.plan._asdict()
        figures = torch.stack(
            [lessons.residuals.mean(), lessons.residuals.square().mean().sqrt(), lessons.q_residual]
        )
        mean, rms, q_rms = ranks.average([figures])[0].tolist()
        schedule.iteration += 1
        if schedule.iteration == schedule.midway:
            self.kept["midway"] = self._snapshot()
        if schedule.iteration == schedule.end:
            schedule.close(self._contest())
            self.kept["best"] = self._snapshot()
        elif self.done:
            self._contest()
        return {
            "budget": self.plan.budget,
            "value": self.plan.value,
            "residual_mean": mean,
            "residual_rms": rms,
            "q_residual_rms": q_rms,
            "step_share": stage.rate,
        }

    def retry(self, afresh: bool) -> None:
        """Train for one more cycle, with more paths: from here, or `afresh` from a new pilot."""
        before, episodes = self.schedule, self.source.episodes
        if afresh:
            self._begin(self.like, before.attempt + 1)
            self.source.episodes += episodes
            self.schedule.iteration = self.schedule.began = before.iteration
            self.schedule.length *= 2
        else:
            before.extend()
        self.schedule.attempt = before.attempt + 1

    def policy(self) -> Policy:
        """Algorithm 1's policy as it stands. Later training does not change it."""
        return Policy(self.model, self.q, self.coverage, *self.plan).frozen()

    def parameters(self) -> dict[str, Tensor]:
        """The model's parameters that mean something by themselves, by name."""
        return self.model.readout(self.value, self.q)

    def state_dict(self) -> dict[str, Any]:
        """All that the next iteration depends on, as plain data. Every rank must call this."""
        return self._snapshot() | {
            "compact": self.problem.compact,
            "frozen": self.problem.frozen,
            "schedule": asdict(self.schedule),
            "optimizers": [fitter.optimizer.state_dict() for fitter in self.fitters],
            "kept": dict(self.kept),
            "coverage": list(self.coverage),
            "sources": ranks.gather(self.source.state_dict()),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A run of format 1 or 2 keeps its networks and units, and begins a new cycle."""
        if len(state["sources"]) != ranks.count():
            raise CtrsqError(
                f"The run was trained by {len(state['sources'])} process(es), and must be resumed "
                f"by as many, not {ranks.count()}."
            )
        stored = {key: state.get(key, True) for key in ("compact", "frozen")}
        dtype = state["q"].get("scales.center", self.like).dtype
        if (problem := replace(self.problem, **stored)) != self.problem or dtype != self.like.dtype:
            self.problem = problem
            self._begin(self.like.to(dtype))
        self._restore(state)
        self.coverage = Coverage(*state["coverage"])
        self.source.load_state_dict(state["sources"][ranks.rank()])
        if "kept" not in state:
            self.schedule = self.schedule.after_an_old_one(state["schedule"])
            self.kept = {"best": self._snapshot()}
            return
        self.schedule, self.kept = Schedule(**state["schedule"]), dict(state["kept"])
        for fitter, each in zip(self.fitters, state["optimizers"], strict=True):
            fitter.optimizer.load_state_dict(copy.deepcopy(each))

    def _make_source(self, like: Tensor, seed: int) -> Source:
        simulator = Simulator(self.env, seed, dtype=like.dtype, device=like.device)
        if self.settings.increments == "mirrored":
            return Replayed(simulator, self.settings.exploration, self.risk)
        return Observed(simulator, self.settings.exploration)

    @torch.no_grad()
    def _begin(self, like: Tensor, attempt: int = 1) -> Episodes:
        """Build the models, and find the problem's units and a first budget."""
        own_seed = np.random.SeedSequence([self.seed, ranks.rank()]).generate_state(attempt)[-1]
        self.source = self._make_source(like, int(own_seed))
        self.schedule = Schedule(self.source.iterations(self.model))
        self.scales, self.coverage = Scales(self.problem).to(like), Coverage.nothing(self.problem)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed + attempt - 1)
            self.value = self.model.value_function(self.scales, self.risk, self.payoff).to(like)
            self.q = self.model.q_function(self.scales).to(like)
        self.fitters = [
            Fitter("value", self.value, VALUE_RATE, self.settings),
            Fitter("q", self.q, Q_RATE, self.settings),
        ]
        self._find_action_units()
        self.plan, self.lag = Plan(0.0, 0.0), 0.0
        self.schedule.surveys = self._can_contest()
        self.schedule.sweep = SWEEP if self.source.explodes(self.scales) else 1
        self.scales.freedom.zero_()
        for first in (True, False):  # the second time, from the budget and in the first's units
            paths = self._collect(self.schedule.stage, 0.0 if first else self._budget_spread())
            self.plan, self.source.starts = plan_of(self.risk, paths.totals), None
            if not self.problem.frozen:
                units.follow(self.scales, paths, self.payoff, 1.0, share=1.0)
        self.scales.widest.copy_(self.scales.spread * (1 if self.schedule.sweep > 1 else 1e6))
        self.scales.freedom.fill_(1)
        self.kept = {}
        return paths

    def _find_action_units(self) -> None:
        self.source.find_action_units(self.risk, self.scales)

    def _collect(self, stage: Stage, spread: float) -> Episodes:
        count = self.settings.paths or self.source.paths * min(self.schedule.attempt, 2)
        most = self.source.most_paths * ranks.count()
        if self.settings.paths:
            checks.count("trainer.paths, for a problem of this size,", count, most=most)
        count = max(math.ceil(min(count, most) / ranks.count()), 2)
        paths = self.source.collect(self.q, count, self.plan.budget, spread, stage)
        finite = (paths.totals.outcomes.isfinite(), paths.ends.x.isfinite().all(-1))
        if min(ranks.average([each.double().mean() for each in finite])) < 0.5:
            raise diverged(
                self.env, self.settings, self.iteration, "most episodes reached NaN or infinity"
            )
        return paths

    def _learn(self, stage: Stage) -> Lessons:
        """The lessons are in the problem's own terms, so the fits also undo a change of units."""
        with torch.no_grad():
            paths = self._collect(stage, self._budget_spread())
            lessons = self.source.measure(self.value, self.q, paths, stage)
            if stage.fluid and not self.problem.frozen:
                units.follow(self.scales, paths, self.payoff, stage.wildness, FOLLOWING)
                self.coverage = Coverage.nothing(self.problem)
            seen = Coverage.of(paths.before.at(paths.taken), self.problem)
            self.coverage = self.coverage.join(Coverage(*ranks.average(seen)))
        for fitter, lesson in zip(self.fitters, (lessons.value, lessons.q), strict=True):
            fitter.fit(lesson, stage.rate)
        self._move_budget(paths, stage)
        if not math.isfinite(sum(self.plan)) or any(each.blown_up for each in self.fitters):
            raise diverged(self.env, self.settings, self.iteration, "the value function blew up")
        return lessons

    def _budget_spread(self) -> float:
        if self.problem.memoryless or not self.risk.has_budget:
            return 0.0
        return float(self.scales.outcome_spread) + abs(self.lag)

    def _move_budget(self, paths: Episodes, stage: Stage) -> None:
        """Search J between the budget and the one that suits the policy's latest outcomes."""
        if stage.window < 1 and self.source.sharp:  # J is not yet known at the start
            self.plan = plan_of(self.risk, paths.totals)
            return
        if self._budget_spread() and self.source.sharp:
            outcomes = paths.totals.outcomes.nan_to_num(0.0, 0.0, 0.0)
            self.lag = ranks.average([self.risk.budget(outcomes)])[0].item() - self.plan.budget
        start = State.start(self.like.new_tensor([self.problem.x0]))
        near = self.plan._replace(budget=self.plan.budget + self.lag / 2)
        radius = float(self.scales.outcome_spread) + abs(self.lag) / 2
        best = search_budget(self.value, self.risk, self.scales, start, near, radius)
        share = self.source.budget_damping if self._budget_spread() else 1.0
        self.plan = Plan(self.plan.budget + share * (best.budget - self.plan.budget), best.value)

    def _contest(self) -> bool:
        """Take on an earlier policy that is clearly better, and tell whether training has settled.

        What is set aside comes back with the next iteration.
        """
        if not self._can_contest():
            return True
        assert isinstance(self.source, Simulated)
        live = self._snapshot()
        first = copy.deepcopy(live)
        for module in ("value", "q"):
            first[module].get("scales.freedom", torch.ones(())).zero_()
        rivals = {"first": first} | self.kept
        entries = [(self._q_of(each), each["plan"][0]) for each in (live, *rivals.values())]
        times = time_grid(self.env.horizon, self.source.strides)
        helper = self.value if self.source.sharp else None
        with torch.random.fork_rng(devices=[]):  # a contest must not change what follows
            simulator = Simulator(
                self.env, self.seed, dtype=self.like.dtype, device=self.like.device
            )
            own, *others = standings(simulator, times, self.risk, helper, entries)
        field = dict(zip(rivals, others, strict=True))
        winner, settled = judge(own, field, float(self.scales.outcome_spread))
        if winner is not None:
            self._restore(rivals[winner])
            self.kept["aside"] = live
            if winner == "first":  # which has no J of its own to give a plan
                self.plan = field[winner].plan
        return settled

    def _can_contest(self) -> bool:
        """Whether a simulated score shows the aim, so that plans and policies can be ranked."""
        return self.q.improves and not self.settings.entropy

    def _snapshot(self) -> Snapshot:
        weights = {"value": self.value.state_dict(), "q": self.q.state_dict()}
        return copy.deepcopy(weights) | {"plan": list(self.plan), "lag": self.lag}

    def _restore(self, snapshot: Snapshot) -> None:
        load_weights(self.value, snapshot["value"])
        load_weights(self.q, snapshot["q"])
        self.plan, self.lag = Plan(*snapshot["plan"]), snapshot.get("lag", 0.0)

    def _q_of(self, snapshot: Snapshot) -> QFunction:
        q = copy.deepcopy(self.q)
        load_weights(q, snapshot["q"])
        return q


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones in place of mapping new pages.

    Page faults would otherwise take about a third of an iteration. Elsewhere this does nothing.
    """
    torch.empty(30 << 20, dtype=torch.uint8)
