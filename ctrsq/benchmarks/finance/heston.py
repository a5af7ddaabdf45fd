"""A hedge's outcomes in Heston's market, by a sampler and accounts that share no code with the env.

The variance is drawn from its exact law, a scaled noncentral χ², several times a step. Given that
path the log price is normal, and only ∫V dt, a trapezoid over those draws, is approximate. The
market is that of Buehler, Gonon, Teichmann and Wood (2019), in which the call is worth 1.6918.
"""

import math

import numpy as np
import torch

from ctrsq.rollout import Actor, State

SPOT = STRIKE = 100.0
STEPS, DT = 30, 1 / 365
KAPPA, THETA, XI, RHO = 1.0, 0.04, 2.0, -0.7
RISK_NEUTRAL_PRICE = 1.6918
_DRAWS = 4  # of the variance in a step
_CHUNK = 50_000


def outcomes(
    actor: Actor, state_names: list[str], cost: float, paths: int = 1_000_000, seed: int = 0
) -> torch.Tensor:
    """The gains less the call's payoff [paths], of an actor that holds shares and swaps."""
    random = np.random.default_rng(seed)
    sizes = [min(_CHUNK, paths - done) for done in range(0, paths, _CHUNK)]
    parts = [_hedge(actor, state_names, cost, size, random) for size in sizes]
    return torch.from_numpy(np.concatenate(parts))


@torch.no_grad()
def _hedge(
    actor: Actor, names: list[str], cost: float, paths: int, random: np.random.Generator
) -> np.ndarray:
    spot, variance, realized = np.full(paths, SPOT), np.full(paths, THETA), np.zeros(paths)
    held, cash = np.zeros((2, paths)), np.zeros(paths)
    for step in range(STEPS):
        left = (STEPS - step) * DT
        swap = realized + THETA * left + (variance - THETA) * (1 - math.exp(-KAPPA * left)) / KAPPA
        prices = np.stack([spot, swap])
        known = {
            "spot": spot,
            "volatility": np.sqrt(variance),
            "position": held[0],
            "swap_position": held[1],
            "realized_variance": realized,
            "gains": cash + (held * prices).sum(0),
        }
        x = torch.from_numpy(np.column_stack([known[name] for name in names]))
        bought = actor(State.start(x, step * DT)).double().numpy().T - held
        cash = cash - ((bought + cost * np.abs(bought)) * prices).sum(0)
        held = held + bought
        spot, variance, accrued = _advance(spot, variance, random)
        realized = realized + accrued
    return cash + held[0] * spot + held[1] * realized - np.maximum(spot - STRIKE, 0)


def _advance(
    spot: np.ndarray, variance: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The price and the variance after a step, and ∫V dt over it."""
    kept = math.exp(-KAPPA * DT / _DRAWS)
    unit, freedom = XI**2 * (1 - kept) / (4 * KAPPA), 4 * KAPPA * THETA / XI**2
    path = [variance]
    for _ in range(_DRAWS):
        path.append(unit * random.noncentral_chisquare(freedom, path[-1] * kept / unit))
    accrued = (sum(path) - (path[0] + path[-1]) / 2) * DT / _DRAWS
    shared = (path[-1] - variance - KAPPA * (THETA * DT - accrued)) / XI  # ∫√V dW
    own = np.sqrt((1 - RHO**2) * accrued) * random.standard_normal(len(spot))
    return spot * np.exp(RHO * shared + own - accrued / 2), path[-1], accrued
