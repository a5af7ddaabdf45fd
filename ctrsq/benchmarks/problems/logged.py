"""Problems that are met through a log, each with a yardstick.

The yardstick is a user who knows the rewards and the form of the dynamics, fits their parameters to
the same log, and solves the fitted problem exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ctrsq.benchmarks.problems.dice import Dice
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.benchmarks.problems.hedging_grid import solve_hedging
from ctrsq.benchmarks.problems.lattice import Lattice
from ctrsq.benchmarks.problems.regulator import Regulator
from ctrsq.benchmarks.problems.solution import Solved
from ctrsq.envs import Env, Execution, Hedging, LinearQuadratic, Portfolio, Reals
from ctrsq.envs.hedging.rules import whalley_wilmott
from ctrsq.logs.fit.rows import Rows
from ctrsq.references import Reference, find_reference
from ctrsq.risk import Exponential, Linear, MeanVariance, RiskMeasure
from ctrsq.rollout import Actor, State

Noise = Callable[[Tensor], Tensor]  # standard normals like the given tensor


@dataclass(frozen=True)
class LoggedCase:
    env: Env
    risk: RiskMeasure
    solve: Callable[[Rows | None], Reference]  # as fitted to these steps, or else as it is
    behaviour: Callable[[State, Noise], Tensor] | None = None  # None for that of `ctrsq simulate`
    regular: bool = False  # whether the log has the env's own steps, or 50 random time stamps

    def logging_policy(self, seed: int) -> Actor | None:
        behaviour, generator = self.behaviour, torch.Generator().manual_seed(seed)

        def noise(like: Tensor) -> Tensor:
            return torch.empty_like(like).normal_(generator=generator)

        return behaviour and (lambda state: behaviour(state, noise))

    def desk(self, deviation: float, rule: Actor | None = None) -> "LoggedCase":
        """Logged by a good `rule`, which is the optimum by default, with a little noise."""
        policy = rule or self.solve(None).policy

        def behaviour(state: State, noise: Noise) -> Tensor:
            action = policy(state)
            change = deviation * noise(action[:, : self.env.actions.dimension])
            return action + self.env.actions.complete(change)

        return replace(self, behaviour=behaviour, regular=True)


def _built_in(env: Env, risk: RiskMeasure, fit: Callable[[Rows], dict[str, Any]]) -> LoggedCase:
    def solve(rows: Rows | None) -> Reference:
        fitted = env if rows is None else type(env)(**(env.arguments() or {}) | fit(rows))
        found = solve_hedging(fitted, risk) or find_reference(fitted, risk)
        assert found is not None
        return found

    return LoggedCase(env, risk, solve)


def _least_squares(terms: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    root = weights.sqrt()[:, None]
    return torch.linalg.lstsq(terms * root, targets * root, driver="gelsd").solution


def _linear_system(rows: Rows) -> tuple[Tensor, Tensor]:
    """[A B] and the noise's covariance, for dx = (Ax + Ba)dt + noise."""
    terms, rates = torch.cat([rows.x, rows.a], 1), rows.rates[:, : rows.x.shape[1]]
    matrix = _least_squares(terms, rates, rows.dt)
    shocks = (rates - terms @ matrix) * rows.dt.sqrt()[:, None]
    return matrix.T, shocks.T @ shocks / len(shocks)


def _scalar(env: LinearQuadratic, risk: RiskMeasure) -> LoggedCase:
    def fit(rows: Rows) -> dict[str, Any]:
        ((growth, gain),), variance = _linear_system(rows)
        return {"growth": float(growth), "gain": float(gain), "sigma": float(variance) ** 0.5}

    return _built_in(env, risk, fit)


def steep() -> LoggedCase:
    """dx = (a − x/2)dt + 0.3 dW from 2, with r = −0.05a² and h = −8x²."""
    case = _scalar(LinearQuadratic(-0.5, 1.0, 0.3, 0.0, 0.1, 16.0, 2.0, 1.0, 25, 0.0), Linear())
    return replace(case, behaviour=lambda state, noise: 2 * noise(state.x) - 1.5, regular=True)


def market(env: Portfolio) -> LoggedCase:
    """Only wealth is logged, so the means and covariances come from regressions on the weights."""
    assets = len(env.mu)

    def fit(rows: Rows) -> dict[str, Any]:
        returns, risky, variances = rows.rates / rows.x, rows.a[:, :assets], rows.a.square().sum(1)
        pairs = (risky[:, :, None] * risky[:, None]).flatten(1)
        for _ in range(4):
            means = _least_squares(rows.a, returns, rows.dt / variances)
            squares = (returns - rows.a @ means) ** 2 * rows.dt[:, None]
            covariance = _least_squares(pairs, squares, variances**-2)
            variances = (pairs @ covariance)[:, 0]
            variances = variances.clamp(min=variances.median() / 100)
        sigma = covariance.view(assets, assets).diagonal().sqrt()
        return {
            "mu": means[:assets, 0].tolist(),
            "cash_rate": None if env.cash_rate is None else float(means[-1]),
            "sigma": sigma.tolist(),
            "corr": (covariance.view(assets, assets) / sigma / sigma[:, None]).tolist(),
        }

    return _built_in(env, MeanVariance(), fit)


def _uniform_weights(state: State, noise: Noise) -> Tensor:
    first = 12 * torch.special.ndtr(noise(state.x)) - 8
    return torch.cat([first, 1 - first], 1)


def _deviation(rates: Tensor, rows: Rows) -> dict[str, Any]:
    return {"sigma": float((rates**2 * rows.dt).mean().sqrt())}


def execution() -> LoggedCase:
    return _built_in(Execution(), Exponential(2.0), lambda rows: _deviation(rows.rates[:, 1], rows))


def hedging() -> LoggedCase:
    def fit(rows: Rows) -> dict[str, Any]:
        return _deviation(rows.rates[:, 0] / rows.x[:, 0], rows)

    return replace(_built_in(Hedging(cost=0.005), Exponential(1.0), fit), regular=True)


def hedging_desk() -> LoggedCase:
    case = hedging()
    env = case.env
    assert isinstance(env, Hedging)
    return case.desk(0.05, lambda state: whalley_wilmott(env, 1.0, state.t, state.x))


def regulator(states: int = 8, actions: int = 4) -> LoggedCase:
    """Dense matrices, so that there are many parameters for a policy to overfit."""
    dice, eye = Dice(0), torch.eye(states, dtype=torch.float64)
    A, B = dice.normals(states, states) / states**0.5 - eye / 2, dice.rotation(states)[:, :actions]
    x0, costs = dice.normals(states), eye[:actions, :actions] / 5
    system = Regulator(x0, 1.5, 25, A, B, eye / 2, eye, costs, eye, 0 * x0)

    def solve(rows: Rows | None) -> Reference:
        fitted = system
        if rows is not None:
            matrix, covariance = _linear_system(rows)
            noise = torch.linalg.cholesky(covariance)
            fitted = replace(system, A=matrix[:, :states], B=matrix[:, states:], C=noise)
        solution = fitted.solve(Linear())
        assert solution is not None
        policy = Solved(fitted.env(), Linear(), solution).optimal_policy
        return Reference(solution.optimum, solution.budget, policy, "closed form (Riccati)")

    return LoggedCase(system.env(), Linear(), solve, regular=True)


def waves() -> LoggedCase:
    """dx = (a − 3 sin 3x)dt + 0.5 dW from 0, with r = −0.2a² and h = −3(x − 2)²."""

    def env(gain: float = 1.0, height: float = -3.0, sigma: float = 0.5) -> Env:
        return Formulas(
            [0.0],
            1.0,
            25,
            Reals(1),
            drift=lambda t, x, a: gain * a + height * torch.sin(3 * x),
            diffusion=noise_of(sigma),
            reward=lambda t, x, a: -0.2 * a[:, 0] ** 2,
            terminal_reward=lambda x: -3 * (x[:, 0] - 2) ** 2,
        )

    def solve(rows: Rows | None) -> Reference:
        fitted = env()
        if rows is not None:
            ((height, gain),), variance = _linear_system(rows._replace(x=torch.sin(3 * rows.x)))
            fitted = env(float(gain), float(height), float(variance) ** 0.5)
        solution = Lattice(fitted, Linear(), [(-4.0, 6.0)], (-15.0, 15.0), [301], 31).solve()
        policy = Solved(fitted, Linear(), solution).optimal_policy
        return Reference(solution.optimum, solution.budget, policy, "backward induction")

    return LoggedCase(
        env(), Linear(), solve, lambda state, noise: 2 + 3 * noise(state.x), regular=True
    )


def _mix_desk() -> LoggedCase:
    """A constant mix, whose noise is too slight to show which asset is the better."""
    return market(Portfolio(steps=50)).desk(0.05, lambda state: 0 * state.x.repeat(1, 2) + 0.5)


CASES: dict[str, Callable[[], LoggedCase]] = {
    "steep": steep,
    "lq": lambda: _scalar(LinearQuadratic(), Exponential(1.0)),
    "paper": lambda: market(Portfolio()),
    "paper-weights": lambda: replace(market(Portfolio()), behaviour=_uniform_weights),
    "three-assets": lambda: market(
        Portfolio((0.06, 0.09, 0.12), (0.12, 0.18, 0.25), 0.3, cash_rate=0.02, steps=50)
    ),
    "execution": execution,
    "hedging": hedging,
    "regulator": regulator,
    "waves": waves,
    "steep-desk": lambda: steep().desk(0.2),
    "execution-desk": lambda: execution().desk(0.1),
    "hedging-desk": hedging_desk,
    "mix-desk": _mix_desk,
}
