"""Replays of the fitted transitions, with a penalty that keeps the policy near the logged actions.

The penalty is the rate λ·M/T, where M is `Behaviour.distance`. Only q bears it, so J is still the
policy's plain value. λ is the larger of what two rules ask for:

- The policy maximises D − κ·SE, where D is its advantage over the logging policy's mean action,
  and SE is the error of D. As SE grows like √M, that is λ = κ·SE/2M. κ falls as D/SE rises, so a
  log that leaves no doubt costs nothing.
- M stays within `MOST_DISTANCE`, whatever the regressions promise beyond the data.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.paths import Episodes
from ctrsq.learning.replayed import Replayed
from ctrsq.learning.schedule import Stage
from ctrsq.learning.sources import Lessons
from ctrsq.logs.fit.behaviour import Behaviour, set_action_units
from ctrsq.logs.fit.dynamics import FittedSimulator
from ctrsq.logs.sensitivity import correction, sensitivity
from ctrsq.models import Model, QFunction, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

MOST_DISTANCE = 4.0  # two standard deviations
LEAST_DISTANCE = 0.05  # added to M, so that a policy can leave the logging one at all
CAUTION = 3.0  # κ = CAUTION/(1 + (D/SE)²)
STATES = 256  # on which D is measured
EVERY = 2  # iterations


class Fitted(Replayed):
    simulator: FittedSimulator

    def __init__(
        self,
        simulator: FittedSimulator,
        behaviour: Behaviour,
        exploration: float,
        risk: RiskMeasure,
    ) -> None:
        super().__init__(simulator, exploration, risk)
        self.behaviour, self.adapts = behaviour, True  # whether λ does
        self.multiplier, self.distance, self.updates = 0.0, 0.0, 0  # λ and M

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        """From the log. A pilot would try actions far beyond it."""
        rows = self.simulator.env.fit.rows
        some = rows.at(rows.sample(100_000))
        set_action_units(scales, State.start(some.x.to(self.like)), some.a.to(self.like))

    def iterations(self, model: Model) -> int:
        """Twice the usual, as no contest can tell whether a second cycle would pay."""
        return 4 * model.iterations

    def penalty(self, q: QFunction, states: State, actions: Tensor) -> Tensor:
        distance = self.behaviour.distance(q.scales, states, actions)
        return self.multiplier / self.env.horizon * states.discount_factor * distance

    def measure(self, value: ValueFunction, q: QFunction, paths: Episodes, stage: Stage) -> Lessons:
        if self.adapts and not self.updates % EVERY:
            wanted = self._wanted_multiplier(value, q, paths.usual)
            self.multiplier += (wanted - self.multiplier) * stage.rate / 2
        self.updates += 1
        return super().measure(value, q, paths, stage)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"penalty": [self.multiplier, self.distance, self.updates]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.multiplier, self.distance, self.updates = state["penalty"]

    @torch.no_grad()
    def _wanted_multiplier(self, value: ValueFunction, q: QFunction, states: State) -> float:
        scales = q.scales
        states = states.at((self.uniforms(STATES) * (len(states.t) - 1)).round().long())
        mode, typical = q(states).mode, scales.typicality(states).nan_to_num(0.0)
        weights = typical / (typical.sum() + 1e-30)
        distances = self.behaviour.distance(scales, states, mode).nan_to_num(0.0, 0.0)
        figures = float(weights @ distances), *self._advantage(value, scales, states, mode, weights)
        (shared,) = ranks.average([states.t.new_tensor(figures)])
        self.distance, promised, corrected, error = shared.tolist()
        distance = self.distance + LEAST_DISTANCE
        caution = CAUTION / (1 + (max(corrected, 0.0) / (error + 1e-300)) ** 2)
        # With a quadratic q of curvature h, D = (h + 2λ)·M, and √M is inverse to h + λ.
        stiffness = max(promised / distance - self.multiplier, self.multiplier)
        confining = self.multiplier + stiffness * (math.sqrt(distance / MOST_DISTANCE) - 1)
        wanted = max(caution * error / (2 * distance), min(confining, promised / MOST_DISTANCE))
        return wanted if math.isfinite(wanted) else self.multiplier

    def _advantage(
        self, value: ValueFunction, scales: Scales, states: State, mode: Tensor, weights: Tensor
    ) -> tuple[float, float, float]:
        """D in money over a horizon: as fitted, as the wide regressions have it, and its error."""
        env = self.simulator.env
        actions = torch.cat([mode, self.behaviour.usual(scales, states)])
        weights = weights * env.steps / value(states).unit
        twice = states.map(lambda field: torch.cat([field, field]))
        noise = self.simulator.noise(len(mode)).repeat(2, 1)
        found = sensitivity(self.simulator, value, scales, twice, actions, noise)
        sound = found.values.isfinite().view(4, -1).all(0).to(weights.device)
        weights = weights * sound
        found = found.weighted(torch.cat([weights, -weights]))
        change, variance = correction(env.fit, found.gradients(env.fit))
        promised = float(found.values.sum())
        return promised, promised + change, math.sqrt(variance)
