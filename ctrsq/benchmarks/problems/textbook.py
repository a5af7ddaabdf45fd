"""The benchmark problems, with their optima and the gap allowed. For benchmarks and tests only."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ctrsq import envs, risk

_ENVS: dict[str, Callable[..., envs.Env]] = {
    "portfolio": envs.Portfolio,
    "lq": envs.LinearQuadratic,
    "execution": envs.Execution,
}
_RISKS: dict[str, Callable[..., risk.RiskMeasure]] = {
    "mv": risk.MeanVariance,
    "mmv": risk.MonotoneMeanVariance,
    "exponential": risk.Exponential,
    "cvar": risk.CVaR,
    "mean_cvar": risk.MeanCVaR,
    "power": risk.Power,
    "log": risk.Log,
    "linear": risk.Linear,
}

_Choice = tuple[str, Mapping[str, Any]]  # a config group's option, and the keys set on it


@dataclass(frozen=True)
class TextbookCase:
    name: str
    env: Callable[[], envs.Env]
    risk: Callable[[], risk.RiskMeasure]
    model: str
    overrides: tuple[str, ...]  # the same problem on the command line
    optimum: float  # of the Euler scheme on the env's grid, to about 1e-4 or better
    allowed_gap: float
    best_constant: float | None = None  # the objective of the best constant action


def _problem(
    name: str,
    env: _Choice,
    oce: _Choice,
    optimum: float,
    allowed_gap: float,
    best_constant: float | None = None,
    model: str = "mlp",
) -> TextbookCase:
    overrides = []
    for group, (option, keys) in (("env", env), ("oce", oce), ("model", (model, {}))):
        overrides.append(f"{group}={option}")
        overrides += [f"{group}.{key}={value}".replace(" ", "") for key, value in keys.items()]
    factories = partial(_ENVS[env[0]], **env[1]), partial(_RISKS[oce[0]], **oce[1])
    return TextbookCase(
        name, *factories, model, tuple(overrides), optimum, allowed_gap, best_constant
    )


def _limited(min_weight: float) -> _Choice:
    return "portfolio", {"steps": 50, "min_weight": min_weight}


def _assets(count: int) -> _Choice:
    shares = [i / (count - 1) for i in range(count)]
    mu = [round(0.05 + 0.07 * share, 10) for share in shares]
    sigma = [round(0.15 + 0.2 * share, 10) for share in shares]
    return "portfolio", {"steps": 50, "mu": mu, "sigma": sigma, "corr": 0.3, "cash_rate": 0.02}


_PAPER: _Choice = ("portfolio", {})
_MV: _Choice = ("mv", {})
_CVAR: _Choice = ("cvar", {"tail": 0.1})
_MEAN_CVAR: _Choice = ("mean_cvar", {"tail": 0.1, "weight": 0.5})
_EXPONENTIAL: _Choice = ("exponential", {"alpha": 2})

PROBLEMS = {
    problem.name: problem
    for problem in (
        _problem("paper", _PAPER, _MV, 1.457364, 1e-4, model="structured"),
        _problem("paper-mlp", _PAPER, _MV, 1.457364, 1e-3),
        _problem("mv-limited", _limited(-3), _MV, 1.4034, 1e-3, 1.3597),
        _problem("cvar", _limited(-1), _CVAR, 1.0729, 5e-4, 1.0647),
        _problem("cvar-long", _limited(0), _CVAR, 1.0698, 5e-4, 1.0647),
        _problem("mean-cvar", _limited(-1), _MEAN_CVAR, 1.1887, 1e-3, 1.1587),
        _problem("mmv", _limited(-1), ("mmv", {"alpha": 8}), 1.2128, 5e-4, 1.2052),
        _problem("exponential", _limited(-3), _EXPONENTIAL, 1.3036, 5e-4, 1.3005),
        _problem("power", _limited(-3), ("power", {"gamma": 3}), 1.28415, 5e-4, 1.28415),
        _problem("log", _limited(-5), ("log", {}), 1.47955, 1e-3, 1.47955),
        _problem("linear", _limited(0), ("linear", {}), 1.28323, 5e-4, 1.28323),
        _problem("assets-10", _assets(10), _MV, 1.12085, 2e-3),
        _problem("assets-50", _assets(50), _MV, 1.16055, 5e-3),
        _problem("assets-10-structured", _assets(10), _MV, 1.12085, 5e-4, model="structured"),
        _problem("assets-50-structured", _assets(50), _MV, 1.16055, 5e-4, model="structured"),
        _problem("lq", ("lq", {}), _EXPONENTIAL, -0.94250, 2e-3),
        _problem("execution", ("execution", {}), _EXPONENTIAL, -0.24959, 2e-3),
        # The figure here is the best fixed schedule's, which a policy must reach and can pass.
        _problem("execution-mv", ("execution", {}), ("mv", {"alpha": 2}), -0.24959, 0.0),
    )
}
