"""Projection pursuit: a nonlinear drift as a sum of curves, each along one direction of the inputs.

The model is Σₖ βₖ·gₖ(wₖ·u), for the inputs u, with a loading βₖ on each rate (Friedman and
Stuetzle). Most drifts are curved along few directions. Such a sum then needs far fewer rows than a
network does, and it holds in combinations of states that the log has never met.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs.constant import Constant

KNOTS = 16  # of a curve, from the least of the rows to the greatest
BODY = 2.0  # standard deviations, beyond which the knots lie ever further apart
MOST_RIDGES = 12
EVIDENCE = 2.0  # in nats, that a ridge must add for each number in its direction and loadings
SIGNIFICANT = 3.0  # standard errors, from which an input stays in a direction
TRIAL_ROWS, TRIAL_STEPS = 20_000, 3  # for each direction from which a new ridge may start
STEPS = 4  # of Gauss and Newton, on all rows
_VARIANCES = torch.logspace(-1, 7, 17, dtype=torch.float64)  # the τ·N that are tried


class Ridge(NamedTuple):
    """The curve is g(s) = b₀ + b₁·s + Σⱼ cⱼ·√((s − kⱼ)² + hⱼ²), for knots kⱼ that are hⱼ apart.

    Each cⱼ is a change of slope, so a normal prior on them favours a smooth curve. Beyond the outer
    knots g stays level, since its last slope rests on a few rows and may send states to infinity.
    """

    direction: Tensor  # w [d]
    knots: Tensor  # k [KNOTS]
    spacing: Tensor  # h [KNOTS]
    bends: Tensor  # c [KNOTS]
    level: Tensor  # b₀ []; this and b₁ leave g with no trend, which the linear terms carry
    slope: Tensor  # b₁ []

    def along(self, u: Tensor) -> Tensor:
        """s [N, K], for K ridges whose fields are stacked."""
        return (u @ self.direction.T).clamp(self.knots[:, 0], self.knots[:, -1])


class Ridges:
    """The terms that some ridges add to a regression, for inputs u [N, d]."""

    def __init__(self, ridges: Sequence[Ridge]) -> None:
        self.fields = [Constant(torch.stack(field)) for field in zip(*ridges, strict=True)]

    def curves(self, u: Tensor) -> Tensor:
        """[N, K]."""
        ridges = self._like(u)
        along = ridges.along(u)
        hinges = (along[..., None] - ridges.knots).hypot(ridges.spacing)
        return ridges.level + ridges.slope * along + (hinges * ridges.bends).sum(2)

    def errors(self, u: Tensor) -> Tensor:
        """How the curves could be off: a bump at each knot, and a turn toward each input."""
        ridges = self._like(u)
        offsets = ridges.along(u)[..., None] - ridges.knots
        slopes = ridges.slope + (offsets / offsets.hypot(ridges.spacing) * ridges.bends).sum(2)
        bumps = torch.exp(-(offsets / ridges.spacing).square().clamp(max=30))
        return torch.cat([bumps, slopes[..., None] * u[:, None]], 2).flatten(1)

    def _like(self, u: Tensor) -> Ridge:
        return Ridge(*(field.like(u) for field in self.fields))


class _Step(NamedTuple):
    ridge: Ridge
    evidence: float
    fitted: Tensor  # [N, D]
    better: Tensor  # [d], the direction to try next
    covariance: Tensor  # [d, d], of that


def pursue(inputs: Tensor, targets: Tensor, weights: Tensor) -> Ridges | None:
    """Ridges for `targets` [N, D], added while the marginal likelihood asks for them.

    The rows of `inputs` [N, d] come in random order, and `weights` [N] are inverse variances.
    """
    whitening, own_axes = (each.float() for each in _whitening(inputs))
    u = inputs.float() @ whitening
    sample, trial = _Sample(u, weights), _Sample(u[:TRIAL_ROWS], weights[:TRIAL_ROWS])
    left = sample.less_line(targets / targets.std(0) * sample.root)[0]
    left = left @ _whitening(left)[0]
    steps: list[_Step] = []

    def backfit(count: int, start: Callable[[_Step], Tensor]) -> None:
        for index, last in enumerate(steps):
            steps[index] = sample.fit(left.add_(last.fitted), start(last), count)
            left.sub_(steps[index].fitted)

    while len(steps) < MOST_RIDGES:
        starts = [*own_axes[own_axes.norm(dim=1) > 0.5], *sample.most_curved(left)]
        tried = [trial.fit(left[:TRIAL_ROWS], start, TRIAL_STEPS) for start in starts]
        step = sample.fit(left, max(tried, key=lambda each: each.evidence).ridge.direction, STEPS)
        if not step.evidence > EVIDENCE * (len(step.better) + left.shape[1]):
            break
        steps.append(step)
        left -= step.fitted
        backfit(1, lambda last: last.ridge.direction)
    for _ in range(2):
        backfit(STEPS, lambda last: last.ridge.direction)
    backfit(0, lambda last: _sparse(last.ridge.direction, last.covariance, whitening))
    ridges = [ridge._replace(direction=whitening @ ridge.direction) for ridge, *_ in steps]
    return Ridges(ridges) if ridges else None


class _Sample:
    """Rows with whitened inputs u. Targets and terms are multiplied by `root`, of the weights."""

    def __init__(self, u: Tensor, weights: Tensor) -> None:
        self.u, self.root = u, (weights / weights.mean()).sqrt().float()[:, None]
        self.linear = torch.cat([u, torch.ones_like(self.root)], 1) * self.root
        self.inverse = torch.linalg.pinv(self.linear.double().T @ self.linear.double()).float()

    def less_line(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """What no linear function of u explains, and the coefficients of what one does."""
        line = self.inverse @ (self.linear.T @ columns.float())
        return columns.float() - self.linear @ line, line

    def most_curved(self, targets: Tensor) -> Tensor:
        """The directions [3, d] along which the targets' mean Hessians are largest."""
        hessians = [(self.u * target[:, None] * self.root).T @ self.u for target in targets.T]
        return torch.linalg.eigh(torch.stack([h @ h for h in hessians]).sum(0))[1].T[-3:]

    def fit(self, targets: Tensor, direction: Tensor, steps: int) -> _Step:
        """A step that loses evidence is shortened."""
        best, share = self._step(targets, direction), 1.0
        for _ in range(steps):
            step = self._step(targets, best.ridge.direction.lerp(best.better, share))
            best, share = (step, share) if step.evidence > best.evidence else (best, share / 3)
        return best

    def _step(self, targets: Tensor, direction: Tensor) -> _Step:
        """The best curve and loadings for `direction`, and then a step in the direction."""
        direction = direction / direction.norm()
        along = self.u @ direction
        low, high = (along / BODY).asinh().aminmax()
        knots = torch.linspace(low, high, KNOTS).sinh() * BODY
        offsets, (spacing,) = along[:, None] - knots, torch.gradient(knots)
        hinges = offsets.hypot(spacing)
        design, lines = self.less_line(hinges * self.root)
        bends, root, loadings, evidence = _rank_one(design, targets)
        curve, line = design @ bends, lines @ bends
        ridge = Ridge(direction, knots, spacing, bends, -line[-1], -line[:-1] @ direction)

        slopes, residuals = ridge.slope + (offsets / hinges) @ bends, targets @ loadings - curve
        turns, _ = self.less_line((self.u - along.outer(direction)) * slopes[:, None] * self.root)
        shared = root.T @ (design.T @ turns).double()  # what the curve could make up for
        gram = turns.T @ turns - (shared.T @ shared).float()
        inverse = (gram + (1e-3 * gram.diagonal().mean() + 1e-6) * torch.eye(len(gram))).inverse()
        better = direction + inverse @ (turns.T @ residuals)
        covariance = inverse @ gram @ inverse * residuals.square().mean()
        return _Step(ridge, evidence, curve.outer(loadings), better, covariance)


def _rank_one(design: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
    """For targets = (design·c)βᵀ + unit noise: c, its covariance's root, β and the evidence."""
    design, count = design.double(), len(design)  # the hinges are nearly collinear
    sizes, modes = torch.linalg.eigh(design.T @ design)
    sizes, moments = sizes.clamp(min=0), modes.T @ (design.T @ targets.double())
    loadings = torch.linalg.svd(moments / (sizes[:, None] + 1e-4 * count).sqrt()).Vh[0]
    moments, priors = moments @ loadings, _VARIANCES[:, None] / count
    shrinkage = priors / (1 + priors * sizes)
    evidence = (shrinkage * moments**2 - (priors * sizes).log1p()).sum(1) / 2
    best = shrinkage[evidence.argmax()]
    return (
        (modes @ (best * moments)).float(),
        modes * best.sqrt(),
        loadings.float(),
        float(evidence.max()),
    )


def _sparse(direction: Tensor, covariance: Tensor, whitening: Tensor) -> Tensor:
    """The direction without the inputs that it may only seem to have, which a policy would exploit.

    The weakest goes first, and the others are conditioned on that.
    """
    inputs = list(whitening[whitening.norm(dim=1) > 1e-3])
    while len(inputs) > 1:
        scores = [(row @ direction) ** 2 / (row @ covariance @ row).abs() for row in inputs]
        weakest = int(torch.stack(scores).argmin())
        if not scores[weakest] < SIGNIFICANT**2:
            break
        row = inputs.pop(weakest)
        gain = covariance @ row / (row @ covariance @ row)
        direction = direction - gain * (row @ direction)
        covariance = covariance - gain.outer(row @ covariance)
    return direction


def _whitening(columns: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that makes the columns uncorrelated, and each one's direction among the new ones."""
    sizes, axes = torch.linalg.eigh(columns.T @ columns / len(columns))
    kept = sizes > 1e-6 * sizes[-1]
    return axes[:, kept] / sizes[kept].sqrt(), axes[:, kept] * sizes[kept].sqrt()
