"""Bayesian linear regression, in which the marginal likelihood sets each group's prior.

The coefficients of a group are N(0, τ·σ²), for terms that are scaled to unit norm. Most groups end
with τ = 0, so a system that is linear is fitted as tightly as by one who knew that it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctrsq.envs.constant import Constant
from ctrsq.logs.fit.rows import Rows
from ctrsq.logs.fit.terms import Terms

EXACT = 1e-8  # the share of the target's sum of squares below which nothing is left to explain
EVIDENCE = 4.0  # in nats, that a group must add
SWEEPS = 3
PLAIN = ("constant", "linear", "trades")  # the groups on which `wide` puts a flat prior
BARRED = ("ridge_errors",)  # from every prediction
_VARIANCES = torch.logspace(-1, 12, 53, dtype=torch.float64)  # the τ that are tried

Design = Callable[[Rows], Tensor]  # the terms [N, p] of some rows


@dataclass(frozen=True)
class Posterior:
    mean: Tensor  # [p]
    root: Tensor  # [p, p]; the inverse of the precision, in units of σ², is root·rootᵀ
    prior_precision: Tensor  # [p], likewise


@dataclass(frozen=True)
class BayesianRegression:
    """`best` predicts. `wide` measures the error, as a group that was left out may be real.

    So `wide` has every group, with a prior at least as large as the noise could have hidden.
    """

    design: Design
    groups: list[str]  # those with τ > 0
    best: Posterior
    wide: Posterior
    weights: Tensor  # [N]
    residuals: Tensor  # [N], of `best`
    noise: float  # σ², the variance of a row of weight 1
    unexplained: float  # the residuals' share of the target's sum of squares

    def draw(self, generator: torch.Generator) -> Tensor:
        """An error [p] such as the coefficients may have. Ridges were fitted, so they err too."""
        posterior = self.wide if "ridges" in self.groups else self.best
        normals = torch.randn(len(self.best.mean), generator=generator, dtype=torch.float64)
        return posterior.root @ normals * self.noise**0.5


def regress(
    design: Design,
    groups: dict[str, slice],
    rows: Rows,
    target: Tensor,
    weights: Tensor,
    barred: Sequence[str] = (),
) -> BayesianRegression:
    """`target` [N] on the terms of `rows`. `weights` [N] are inverse variances, up to a factor.

    The `barred` groups count toward the error, but not toward the prediction.
    """
    sums = torch.zeros((), dtype=torch.float64)
    for some, chunk in rows.chunks():
        both = torch.cat([design(chunk), target[some, None]], 1) * weights[some, None].sqrt()
        sums = sums + both.T @ both
    norms = sums.diagonal().sqrt()
    norms = norms.where(norms > 0, 1.0)
    sums = sums / norms / norms[:, None]
    allowed = {name: terms for name, terms in groups.items() if name not in (*barred, *BARRED)}
    variances = _exact_variances(sums, allowed, len(target))
    if variances is None:
        variances = _prior_variances(sums, allowed, len(target))
    best = _posterior(sums, norms, variances)
    fitted = torch.cat([design(chunk) @ best.mean for _, chunk in rows.chunks()])
    residuals = target - fitted
    unexplained = float(weights @ residuals**2 / norms[-1] ** 2)
    freedom = len(target) - float(1 + (variances > 0).sum())
    unexplained_each = max(unexplained, EXACT**2) / max(freedom, 1.0)

    wider = variances.clamp(min=1)
    for name in groups.keys() & PLAIN:
        wider[groups[name]] = min(1 / unexplained_each, float(_VARIANCES[-1]))
    chosen = [name for name, terms in groups.items() if variances[terms].any()]
    wide = _posterior(sums, norms, wider.maximum(variances))
    noise = unexplained_each * float(norms[-1]) ** 2
    return BayesianRegression(design, chosen, best, wide, weights, residuals, noise, unexplained)


def tabulate(terms: Terms, coefficients: Sequence[Tensor]) -> tuple[list[str], Constant]:
    """The groups of `terms` that any regression uses, and each one's coefficients of just those."""
    table = torch.stack([each[: terms.count] for each in coefficients], 1)
    groups = [name for name, own in terms.groups.items() if name == "constant" or table[own].any()]
    return groups, Constant(torch.cat([table[terms.groups[name]] for name in groups]))


def _exact_variances(sums: Tensor, groups: dict[str, slice], count: int) -> Tensor | None:
    """A flat prior on as few groups as leave no residual, if the network's are not among them."""

    def if_exact(names: list[str]) -> Tensor | None:
        variances = torch.zeros_like(sums[0, :-1])
        for name in names:
            variances[groups[name]] = _VARIANCES[-1]
        mean = _posterior(sums, torch.ones_like(sums[0]), variances).mean
        error = torch.cat([mean, -mean.new_ones(1)])
        return variances if error @ sums @ error <= EXACT else None

    names = [name for name in groups if name != "network"]
    if (whole := if_exact(names)) is None or count < 2 * whole.count_nonzero():
        return None  # few rows are fitted exactly whatever their noise
    for name in names[::-1]:
        if if_exact(fewer := [other for other in names if other != name]) is not None:
            names = fewer
    return if_exact(names)


def _prior_variances(sums: Tensor, groups: dict[str, slice], count: int) -> Tensor:
    """Each term's τ [p], by coordinate ascent. `sums` are the products of the terms and the target.

    Given the other groups, let this one's Gram matrix have the eigenvalues s, the target the
    components q along them, and r be what is left of it. With σ² at its best, the log marginal
    likelihood is −½Σlog(1 + τs) − ½N·log(r − Στq²/(1 + τs)).
    """
    variances, index = torch.zeros_like(sums[0, :-1]), torch.arange(len(sums))
    for _ in range(SWEEPS):
        before = variances.clone()
        for terms in groups.values():
            variances[terms] = 0
            others, own = variances.nonzero()[:, 0], torch.cat([index[terms], index[-1:]])
            factor = torch.linalg.cholesky(sums[others][:, others] + (1 / variances[others]).diag())
            explained = torch.linalg.solve_triangular(factor, sums[others][:, own], upper=False)
            rest = sums[own][:, own] - explained.T @ explained
            sizes, directions = torch.linalg.eigh(rest[:-1, :-1])
            growth = 1 + _VARIANCES[:, None] * sizes.clamp(min=0)
            gains = (_VARIANCES[:, None] * (rest[-1, :-1] @ directions) ** 2 / growth).sum(1)
            left = (rest[-1, -1] - gains).clamp(min=EXACT) / rest[-1, -1].clamp(min=EXACT)
            evidence = -(growth.log().sum(1) + count * left.log()) / 2
            if evidence.max() > EVIDENCE:
                variances[terms] = _VARIANCES[evidence.argmax()]
        if variances.equal(before):
            break
    return variances


def _posterior(sums: Tensor, norms: Tensor, variances: Tensor) -> Posterior:
    """In the units of the terms and the target as they were given."""
    used = variances.nonzero()[:, 0]
    factor = torch.linalg.cholesky(sums[used][:, used] + (1 / variances[used]).diag())
    identity = torch.eye(len(used), dtype=sums.dtype)
    root = torch.zeros_like(sums[:-1, :-1])
    root[used[:, None], used] = torch.linalg.solve_triangular(factor.T, identity, upper=True)
    mean = root @ (root.T @ sums[:-1, -1]) * norms[-1] / norms[:-1]
    return Posterior(mean, root / norms[:-1, None], norms[:-1] ** 2 / variances)
