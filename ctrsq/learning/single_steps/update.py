"""One update from single steps: choose the test functions, and step toward orthogonality."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.gauss_newton import Jacobian, Trust, recording, restraint
from ctrsq.learning.loss import increments, look_ahead, orthogonality_loss
from ctrsq.learning.transitions import Transitions
from ctrsq.models import ActionValues, QFunction, ValueFunction

HALVINGS = 4  # of a step, at most
Q_SHARE = 1 / 3  # of J's step, since q rests on J
MEMORY = 0.3  # of J's trace, as a share of the horizon
DELTA_CLIP = 30.0  # a δ of so many spreads is cut off; hardly any is, once J is learned
NEAR = 4.0  # squared units of action, within which a nearer action counts for no more
# Steps are short, as a sample of single steps is mostly noise.
VALUE_TRUST, Q_TRUST = Trust(3.0, 0.3), Trust(8.0, 0.7)


class LeastSquares(NamedTuple):
    """The least-squares problem that a martingale condition looks like near its solution."""

    jacobian: Jacobian
    weights: Tensor  # [K, B]
    residuals: Tensor  # [K, B], by how much each output seems to be too low
    change: Callable[[], Tensor]  # [K, B], of the outputs since the residuals were measured


def update(value: ValueFunction, q: QFunction, steps: Transitions, rate: float) -> Tensor:
    """Move J by `rate` of a Newton step, and q by a share of that.

    Returns the mean and the root mean square of an episode's summed δ, and the root mean square of
    q's residual over a horizon, all before the update.
    """
    scales, states, dt = q.scales, steps.states, steps.dt
    with recording(value) as value_calls, recording(q) as q_calls:
        terms = increments(value, q, steps)
    rates = terms.q
    of_value, of_q = Jacobian(value, value_calls, terms.value), Jacobian(q, q_calls, rates)

    with torch.no_grad():
        value_weight, q_weight, trace_weight = _weights(steps, terms.action_values, of_value, of_q)
        limit, span = DELTA_CLIP * scales.gain_spread, dt * steps.stretch
        delta = (terms.delta * steps.stretch).clamp(-limit, limit)
        gaps = torch.cat([states.t.diff(dim=0), dt[-1:]])
        decay = torch.exp(-gaps / (MEMORY * scales.problem.horizon))
        q_residuals = delta / torch.where(span > 0, span, 1.0)

    def value_change() -> Tensor:
        return (value(states).value - terms.valuation.value) / terms.valuation.unit

    def q_change() -> Tensor:
        return q(states)(steps.actions[None])[0] - rates

    loss = orthogonality_loss(
        terms._replace(delta=delta), decay, value_weight, q_weight, trace_weight
    )
    matrices = [layer.matrix for layer in of_value.layers + of_q.layers]
    gradients, count = ranks.average(torch.autograd.grad(loss, matrices)), len(of_value.layers)
    paths = dt.shape[1]
    with torch.no_grad():
        value_fit = LeastSquares(
            of_value, value_weight / paths, look_ahead(trace_weight * delta, decay), value_change
        )
        _descend(value_fit, gradients[:count], VALUE_TRUST, rate)
        q_fit = LeastSquares(of_q, q_weight * span / paths, q_residuals, q_change)
        _descend(q_fit, gradients[count:], Q_TRUST, rate * Q_SHARE)
        totals = delta.double().sum(0)
        q_square = (q_residuals.double().square() * span).sum() / paths * scales.problem.horizon
        mean, square, q_square = ranks.average([totals.mean(), totals.square().mean(), q_square])
        return torch.stack([mean, square.sqrt(), q_square.sqrt()])


def _weights(
    steps: Transitions, values: ActionValues, of_value: Jacobian, of_q: Jacobian
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss's factors on ξ, on ζ and on the trace, each [K, B].

    With u the state's typicality, e(a) the action's emphasis and s the outcome's spread, they are

        on ξ: r·u²/s²        on ζ: r·r′·u²·e(a)/s        on the trace: u·e(a)/e(mode)

    where r and r′, at most 1, restrain samples whose ∂J/∂θ and ∂q/∂ψ are huge. All depend on the
    state and the action alone. A factor that saw δ would move the fixed point.
    """
    scales = values.scales
    typical = scales.typicality(steps.states) * (steps.dt > 0)
    emphasis = values.emphasis(steps.actions, NEAR)
    # A single step is noisiest in far states and under far actions.
    value_weight, q_weight = typical**2 / scales.outcome_spread**2, typical * emphasis * typical
    trace_weight = typical * emphasis / values.emphasis(values.mode, NEAR)
    restrained = restraint(value_weight * of_value.square_norms())
    q_weight = q_weight * restrained / scales.outcome_spread
    return (
        value_weight * restrained,
        q_weight * restraint(q_weight * of_q.square_norms()),
        trace_weight,
    )


def _descend(fit: LeastSquares, gradients: list[Tensor], trust: Trust, rate: float) -> None:
    """Halve the Newton step for as long as that fits better, then take `rate` of it."""

    def energy(residuals: Tensor) -> Tensor:
        total = (fit.weights * residuals.square()).sum().to(fit.weights)
        return ranks.average([total.nan_to_num(torch.inf) + 1e-20])[0]

    step = fit.jacobian.solve(gradients, fit.weights, energy(fit.residuals), trust)
    origins = [layer.matrix.clone() for layer in fit.jacobian.layers]

    def move(share: float) -> None:
        for layer, origin, part in zip(fit.jacobian.layers, origins, step, strict=True):
            torch.sub(origin, part, alpha=share, out=layer.matrix)

    def misfit(share: float) -> Tensor:
        move(share)
        return energy(fit.residuals - fit.change())

    share, best = 1.0, misfit(1.0)
    for _ in range(HALVINGS):
        shorter = misfit(share / 2)
        if best.isfinite() and shorter >= best:
            break
        share, best = share / 2, shorter
    move(share * rate)
