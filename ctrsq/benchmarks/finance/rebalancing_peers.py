"""Rules for rebalancing under costs. Each knows the true market, and is tuned on other paths."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import pandas as pd
import torch
from torch import Tensor

from ctrsq.benchmarks.finance.rebalancing_judge import GAMMA, follow
from ctrsq.envs import Portfolio
from ctrsq.references import find_reference
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.risk import Power
from ctrsq.rollout import Actor, State

Peer = tuple[Actor, str]  # with its tuned settings, in words

TUNING_PATHS, TUNING_SEED = 512, 1
SWEEPS = 12  # of coordinate descent, from the present weights
PLANNED = 2  # periods in cvxportfolio's plan


def optimum(env: Portfolio) -> Peer:
    reference = find_reference(env, Power(GAMMA))
    assert reference is not None
    return reference.policy, ""


def ignoring_costs(env: Portfolio) -> Peer:
    """The exact optimum without costs, which is Merton's constant mix."""
    arguments = env.arguments() or {}
    del arguments["cost"], arguments["start_weights"]
    return optimum(Portfolio(**arguments))


def constant_mix(env: Portfolio) -> Peer:
    return constant(best_constant(env, Power(GAMMA))), ""


def fixed_band(env: Portfolio) -> Peer:
    """Each asset is traded to the nearer edge of a band, around whichever mix does better."""
    start = State.start(torch.tensor([env.x0], dtype=torch.float64))
    peers = {"the best mix": constant_mix, "Merton's mix": ignoring_costs}
    mixes = {name: peer(env)[0](start)[0, :-1] for name, peer in peers.items()}

    def rule(name: str, power: float, width: float) -> Actor:
        mix = mixes[name]
        half = width * mix.max() * (mix / mix.max()) ** power
        return lambda state: _with_cash(state.x[:, 1:-1].clamp(mix - half, mix + half))

    widths = [0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.25, 0.3]
    name, power, width = best = _tuned(env, rule, product(mixes, (0, 1 / 3, 2 / 3, 1), widths))
    words = f"around {name}, ±{width:.1%} of its largest weight, scaled by weight^{power:.2g}"
    return rule(*best), words


def cvxportfolio(env: Portfolio) -> Peer:
    """Its multi-period policy, with the risk aversion and the planning horizon tuned.

    With constant forecasts, a plan over H periods trades in its first period only, and equals a
    shorter plan with the cost scaled down. So a short plan stands for any horizon, cut to the
    steps that are left. Tuning solves that programme for all paths at once, without the library.
    """
    import cvxportfolio as cvx

    settings = product((0.9 * GAMMA, 0.95 * GAMMA, GAMMA), (8, 12, 16, 24, 36))
    aversion, horizon = _tuned(env, partial(_planner, env), settings)
    returns, covariance, costs = (each.numpy() for each in _forecasts(env))
    dates, assets = pd.date_range("2000-01-01", periods=env.steps), env.holdings[:-1]
    scaled = [costs * PLANNED / min(horizon, env.steps - step) for step in range(env.steps)]
    objective = (
        cvx.ReturnsForecast(pd.Series(returns, assets))
        - aversion / 2 * cvx.FullCovariance(pd.DataFrame(covariance, assets, assets))
        - cvx.TransactionCost(a=pd.DataFrame(scaled, dates, assets))
    )
    policy = cvx.MultiPeriodOptimization(
        1000 * objective,  # of order one, for the solver's tolerances
        [cvx.LongOnly(applies_to_cash=True)],
        include_cash_return=False,  # the returns are in excess of cash
        planning_horizon=PLANNED,
        solver="CLARABEL",
    )
    policy.initialize_estimator_recursive(universe=pd.Index(env.holdings), trading_calendar=dates)
    unused = dict.fromkeys(("past_returns", "past_volumes", "current_prices"))

    def act(state: State) -> Tensor:
        date = dates[_step(env, state)]
        targets = [
            policy.values_in_time_recursive(
                date, pd.Series(x[1:], env.holdings), x[0], **unused
            ).tolist()
            for x in state.x.numpy()
        ]
        return state.x.new_tensor(targets)

    return act, f"risk aversion {aversion:g}, horizon {horizon}"


def _planner(env: Portfolio, aversion: float, horizon: int) -> Actor:
    returns, covariance, costs = _forecasts(env)
    curvature = aversion * covariance

    def act(state: State) -> Tensor:
        present = state.x[:, 1:-1]
        weights, kinks = present.clone(), costs / min(horizon, env.steps - _step(env, state))
        for _, (i, row) in product(range(SWEEPS), enumerate(curvature)):
            aim, band = weights[:, i] + (returns[i] - weights @ row) / row[i], kinks[i] / row[i]
            weights[:, i] = present[:, i].clamp(aim - band, aim + band).clamp(min=0)
        return _with_cash(weights)

    return act


def _forecasts(env: Portfolio) -> tuple[Tensor, Tensor, Tensor]:
    """A step's excess returns and covariance, and the costs."""
    dt, returns, loadings = env.horizon / env.steps, env.returns.value, env.loadings.value[:-1]
    excess = returns[:-1] - returns[-1]
    return excess * dt, loadings @ loadings.T * dt, returns.new_tensor(env.cost)


def _step(env: Portfolio, state: State) -> int:
    return round(float(state.t[0]) * env.steps / env.horizon)


def _with_cash(weights: Tensor) -> Tensor:
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1)
    return torch.cat([weights, 1 - weights.sum(1, keepdim=True)], 1)


def _tuned(env: Portfolio, rule: Callable[..., Actor], settings: Iterable[tuple]) -> tuple:
    return max(settings, key=lambda each: follow(env, rule(*each), TUNING_PATHS, TUNING_SEED).value)
