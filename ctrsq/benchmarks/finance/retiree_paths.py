"""A retiree's score, by a sampler and accounts that share no code with the env or its reference.

Each jump of Kou's model is drawn by itself. The retiree starts with 1,000, and at t = 0, 1, …, 30
takes from 35 up to wealth clamped to [35, 60]. A debt grows as the safe asset does.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

START, YEARS, FLOOR, CEILING, TAIL = 1000.0, 30, 35.0, 60.0, 0.05
SPACING, NODES = 0.25, 24_000  # of the wealth at which a rule is tabulated
_CHUNK = 50_000

SpendingRule = Callable[
    [int, np.ndarray], np.ndarray
]  # a year and wealth [B] to a withdrawal and weights


class Asset(NamedTuple):
    mu: float
    sigma: float = 0.0
    intensity: float = 0.0
    up_chance: float = 0.5
    up_rate: float = 2.0
    down_rate: float = 2.0

    def growth(self, normals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        mu, sigma, intensity, p, up, down = self
        count = random.poisson(intensity * len(normals))
        sizes = random.exponential(size=count) / np.where(random.random(count) < p, up, -down)
        jumps = np.bincount(random.integers(len(normals), size=count), sizes, len(normals))
        mean_jump = p * up / (up - 1) + (1 - p) * down / (down + 1) - 1
        return np.exp(mu - intensity * mean_jump - sigma**2 / 2 + sigma * normals + jumps)


class TwoAssets(NamedTuple):
    stock: Asset
    safe: Asset
    correlation: float = 0.0

    def year(self, paths: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        one, other = random.standard_normal((2, paths))
        other = self.correlation * one + np.sqrt(1 - self.correlation**2) * other
        return self.stock.growth(one, random), self.safe.growth(other, random)


def terms(
    rules: Mapping[str, SpendingRule], market: TwoAssets, kappa: float, paths: int, seed: int
) -> dict[str, np.ndarray]:
    """For each rule, on common paths, terms [paths] whose mean is E Σq + κ·CVaR(final wealth)."""
    random, tables = np.random.default_rng(seed), [_Table(rule) for rule in rules.values()]
    spent, wealth = np.zeros((len(rules), paths)), np.full((len(rules), paths), START)
    for first in range(0, paths, _CHUNK):
        some = slice(first, min(first + _CHUNK, paths))
        for year in range(YEARS + 1):
            stock, safe = market.year(some.stop - first, random) if year < YEARS else (1.0, 1.0)
            for table, own, total in zip(tables, wealth[:, some], spent[:, some], strict=True):
                asked, share = table(year, own)
                taken = np.clip(asked, FLOOR, own.clip(FLOOR, CEILING))
                total += taken
                own -= taken
                own *= safe + share.clip(0, 1) * (own > 0) * (stock - safe)
    at_risk = np.quantile(wealth, TAIL, axis=1, keepdims=True)
    worth = spent + kappa * (at_risk + np.minimum(wealth - at_risk, 0) / TAIL)
    return dict(zip(rules, worth, strict=True))


class _Table:
    """A rule's answer at the nearest node, which is far cheaper than asking it on every path."""

    def __init__(self, rule: SpendingRule) -> None:
        self.rule, nodes = rule, SPACING * np.arange(NODES)
        self.answers = [rule(year, nodes)[:, :2].T.copy() for year in range(YEARS + 1)]

    def __call__(self, year: int, wealth: np.ndarray) -> np.ndarray:
        nodes = (wealth / SPACING + 0.5).astype(int)
        answers = self.answers[year].take(nodes, 1, mode="clip")
        if (beyond := nodes >= NODES).any():
            answers[:, beyond] = self.rule(year, wealth[beyond])[:, :2].T
        return answers
