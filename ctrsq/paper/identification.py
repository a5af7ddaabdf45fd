"""How well Algorithm 2's eight equations E Σξδ = 0 determine the eight parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Portfolio
from ctrsq.evaluation.martingale import replayed
from ctrsq.learning.loss import orthogonality_loss
from ctrsq.learning.transitions import Transitions, increments
from ctrsq.models import Problem, Scales
from ctrsq.paper.algorithm import play
from ctrsq.paper.model import PSI, THETA, PrintedQ, PrintedValue
from ctrsq.references import structured_parameters
from ctrsq.risk import MeanVariance
from ctrsq.rollout import Simulator

NAMES = THETA + PSI
EPISODES = 10_000  # for which standard errors are given, as many as the paper simulates
NODES = 25  # the steps of an episode that are replayed


class Identification(NamedTuple):
    """Each tensor's last dimension runs over the eight parameters."""

    temperature: float
    budget: float
    shift: Tensor  # from the optimum to the root of the equations
    covariance: Tensor  # of that root, if it is estimated from EPISODES observed episodes
    rates: Tensor  # at which gradient steps of unit learning rate shrink an error, slowest first

    def error(self, **weights: float) -> float:
        """The standard error of a weighted sum of parameters."""
        vector = self.covariance.new_tensor([weights.get(name, 0.0) for name in NAMES])
        return float(vector @ self.covariance @ vector) ** 0.5


def optimum(env: Portfolio) -> Tensor:
    """[8]."""
    parameters = structured_parameters(env)
    return torch.stack([parameters[name].reshape(()) for name in NAMES])


def functions(env: Portfolio, risk: MeanVariance, rows: Tensor) -> tuple[PrintedValue, PrintedQ]:
    """J and q with the parameters `rows`, [8] or [8, copies]."""
    problem, named = Problem.of(env, risk), dict(zip(NAMES, rows, strict=True))
    return PrintedValue(problem, named), PrintedQ(Scales(problem), named)


class Equations:
    """The updates Δθ and Δψ at any parameters, on episodes that explore around the optimum."""

    def __init__(
        self,
        env: Portfolio,
        risk: MeanVariance,
        temperature: float,
        budget: float,
        paths: int,
        seed: int,
    ) -> None:
        self.env, self.risk, self.temperature, self.budget = env, risk, temperature, budget
        self.optimum = optimum(env)
        simulator = Simulator(env, seed, dtype=torch.float64)
        _, q = functions(env, risk, self.optimum)
        self.observed = play(simulator, q, simulator.like.new_full([paths], temperature), budget)
        self.replayed = replayed(simulator, self.observed, NODES)

    def updates(self, shift: Tensor, steps: Transitions) -> Tensor:
        """Each episode's update [8, B], at the optimum plus `shift` [8]."""
        paths = steps.dt.shape[1]
        value, q = functions(self.env, self.risk, (self.optimum + shift)[:, None].repeat(1, paths))
        loss = steps.dt.numel() * orthogonality_loss(
            *increments(value, q, steps), value_weight=steps.stretch, q_weight=steps.stretch
        )
        return -torch.cat(torch.autograd.grad(loss, [value.theta, q.psi]))

    def along_axes(self, offsets: Tensor) -> Tensor:
        """Each parameter's own update [8, N, B], as it alone is moved by its `offsets` [8, N]."""
        return torch.stack(
            [
                torch.stack(
                    [self.updates(axis * offset, self.replayed)[i] for offset in offsets[i]]
                )
                for i, axis in enumerate(torch.eye(8, dtype=torch.float64))
            ]
        )

    def identify(self) -> Identification:
        """Linearise the equations at the optimum."""
        nudges = 1e-5 * torch.eye(8, dtype=torch.float64)
        sharp = self.updates(0 * nudges[0], self.replayed)
        moved = torch.stack([self.updates(nudge, self.replayed).mean(1) for nudge in nudges], 1)
        jacobian = (moved - sharp.mean(1, keepdim=True)) / 1e-5
        shifts = torch.linalg.solve(-jacobian, sharp)
        noisy = [self.updates(0 * nudges[0], part) for part in self.observed.split(4)]
        errors = torch.linalg.solve(-jacobian, torch.cat(noisy, 1))
        return Identification(
            self.temperature,
            self.budget,
            shifts.mean(1),
            errors.cov() / EPISODES,
            torch.linalg.eigvals(-jacobian).real.sort().values,
        )
