"""The learner for a log, by either route."""

import copy
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import Learner, Settings
from ctrsq.learning.schedule import WILDNESS, Stage
from ctrsq.learning.sources import Source
from ctrsq.logs import holdout
from ctrsq.logs.direct import Logged
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.fit.behaviour import Behaviour
from ctrsq.logs.fit.dynamics import Dynamics, FittedEnv, FittedSimulator
from ctrsq.logs.fit.fitting import fit_transitions
from ctrsq.logs.fit.rows import is_regular, steps_of
from ctrsq.logs.source import Fitted
from ctrsq.models import Model
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import coarse_grid

RETRAINING, RETRAINING_RATE = 8, 0.3  # iterations on each of two refits, for the optimism
PATHS = 1024  # on which it is measured


class LogLearner(Learner):
    """It replays transitions that are fitted to the whole log.

    With `settings.increments="observed"` it takes the direct route instead, and then with
    `hold_out` it leaves some episodes for the estimate.
    """

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        model: Model | str = "auto",
        seed: int = 0,
        device: torch.device | str = "cpu",
        settings: Settings = Settings(),  # noqa: B008 (frozen)
        *,
        log: TrajectoryLog,
        hold_out: bool = True,
    ) -> None:
        if isinstance(env, Env) and env.overrides("neutral_reward"):
            raise CtrsqError(
                f"{type(env).__name__} has a neutral_reward, which cannot be learned from a log. "
                "Leave data out, to learn from the env's own dynamics."
            )
        self.log, self.held_out = log, holdout.held_out(log) & hold_out
        self.direct = settings.increments == "observed"
        self.optimism = 0.0
        self._fitted: tuple[FittedEnv, Behaviour] | None = None
        super().__init__(env, risk, model, seed, device, settings)

    def step(self) -> dict[str, float]:
        figures = super().step()
        if not isinstance(source := self.source, Fitted):
            return figures
        if self.done:
            self.optimism = self._measure_optimism(source)
        return figures | {"penalty": source.multiplier, "distance": source.distance}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimism": self.optimism}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A run that was stored before transitions could be fitted stays on the direct route."""
        if "queue" in state["sources"][0] and not self.direct:
            self.direct = True
            self._begin(self.like)
        super().load_state_dict(state)
        self.optimism = state.get("optimism", 0.0)

    def _make_source(self, like: Tensor, seed: int) -> Source:
        if self.direct:
            return Logged(self.env, holdout.part(self.log, ~self.held_out), like, seed)
        if self._fitted is None:
            rows, episode = steps_of(self.env, self.log, like)
            _warn_of_other_steps(self.env, rows.dt)
            env = FittedEnv(self.env, fit_transitions(self.env, rows, episode))
            self._fitted = env, Behaviour(self.env, rows, episode, self.problem.amounts)
        env, behaviour = self._fitted
        simulator = FittedSimulator(env, seed, like)
        return Fitted(simulator, behaviour, self.settings.exploration, self.risk)

    def _can_contest(self) -> bool:
        """A score under the fit would reward the very extrapolation that the penalty prevents."""
        return False

    def _measure_optimism(self, source: Fitted) -> float:
        """How much the fit flatters a policy that was trained on it, by Efron's bootstrap.

        A refit differs from the fit as the fit does from the truth. So the policy is trained on for
        a while under a refit, and its score there is set against its score under the fit. Two
        refits with opposite errors cancel the first order. The learner is left as it was.
        """
        env, stored = source.simulator.env, copy.deepcopy(self.state_dict())
        fitted, generator = env.dynamics, torch.Generator().manual_seed(self.seed)
        errors, flattery = [each.draw(generator) for each in env.fit.regressions], 0.0
        source.adapts = False
        for sign in (1, -1):
            env.dynamics = Dynamics(env.fit, [sign * error for error in errors])
            for _ in range(min(RETRAINING, self.iteration // 4)):
                self._learn(Stage(RETRAINING_RATE, WILDNESS[1], survey=False, fluid=False))
            flattery += self._score(env)
            env.dynamics = fitted
            flattery -= self._score(env)
            self.load_state_dict(copy.deepcopy(stored))
        source.adapts = True
        return flattery / 2

    @torch.no_grad()
    def _score(self, env: FittedEnv) -> float:
        """On the same noise at every call."""
        simulator = FittedSimulator(env, self.seed, self.like)
        start, times = simulator.start(PATHS, self.plan.budget), coarse_grid(simulator, 100)
        return float(
            simulator.totals(lambda state: self.q(state).mode, start, times).score(self.risk)
        )


def _warn_of_other_steps(env: Env, dt: Tensor) -> None:
    """Equal steps cannot show how the rates depend on a step's length."""
    steps = env.horizon / float(dt.mean())
    if is_regular(dt) and not 2 / 3 < steps / env.steps < 3 / 2:
        warn(
            f"The log has {steps:.3g} equal steps to the horizon, but env.steps is {env.steps}. "
            "The same rates are taken to hold over either step, and the standard error leaves that "
            f"out. Set env.steps={max(round(steps), 1)} to act as often as the log did."
        )
