"""One update of J and q: choose the test functions, and step toward orthogonality."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.gauss_newton import Fit, layers_of, newton_step, recording
from ctrsq.learning.loss import contrast, increments, look_ahead, orthogonality_loss
from ctrsq.learning.transitions import Transitions
from ctrsq.models import QFunction, ValueFunction

WILD = 30.0  # a δ that would gain this many spreads in one stride is cut off; none is, once learned
VALUE_STEP, Q_STEP = 0.3, 0.7  # the longest Newton steps
VALUE_POWER, Q_POWER = 2, 1  # of a state's typicality, in its weight


class Style(NamedTuple):
    """How far a source's transitions can be trusted, which depends on their noise."""

    memory: float  # of J's trace, as a share of the horizon
    value_boldness: float  # see Fit.boldness
    q_boldness: float


def update(
    value: ValueFunction, q: QFunction, steps: Transitions, style: Style, rate: float
) -> Tensor:
    """Move J by `rate` of a Newton step, and q by half as much, as it rests on J.

    Returns the mean and the root mean square of an episode's summed δ, and the root mean square of
    q's residual over a horizon, all before the update.
    """
    scales, states, dt = q.scales, steps.states, steps.dt
    with recording(value) as value_calls, recording(q) as q_calls:
        terms = increments(value, q, steps)
    paths, span = dt.shape[1], dt * steps.stretch
    with torch.no_grad():
        totals = terms.delta[0].sum(0) * steps.stretch
        limit = WILD * scales.gain_spread
        terms = terms._replace(delta=(terms.delta * steps.stretch).clamp(-limit, limit))
        gaps = torch.cat([states.t.diff(dim=0), dt[-1:]])
        decay = torch.exp(-gaps / (style.memory * scales.problem.horizon))
        # Weights depend on the state and action alone. One that saw δ would move the fixed point.
        typical = scales.typicality(states) * (dt > 0)
        value_weight = typical**VALUE_POWER / scales.outcome_spread**2
        emphasis = terms.action_values.emphasis(steps.actions[-1])
        q_weight = typical**Q_POWER * emphasis / scales.outcome_spread
        q_residuals = contrast(terms.delta) / torch.where(span > 0, span, 1.0)
        ahead = look_ahead(terms.delta[0], decay)

    loss = orthogonality_loss(terms, decay, value_weight, q_weight)
    layers = layers_of(value) + layers_of(q)
    own = torch.autograd.grad(loss, [layer.matrix for layer in layers], retain_graph=True)
    gradients = dict(zip(layers, ranks.average(own), strict=True))
    value_fit = Fit(terms.value, value_weight / paths, ahead, style.value_boldness, VALUE_STEP)
    q_fit = Fit(contrast(terms.q), q_weight * span / paths, q_residuals, style.q_boldness, Q_STEP)
    moves = [
        *newton_step(value_calls, value_fit, {each: gradients[each] for each in layers_of(value)}),
        *(
            m / 2
            for m in newton_step(q_calls, q_fit, {each: gradients[each] for each in layers_of(q)})
        ),
    ]
    with torch.no_grad():
        for layer, move in zip(layers, moves, strict=True):
            layer.matrix.sub_(move, alpha=rate)
        q_square = (q_residuals.double().square() * span).sum() / paths * scales.problem.horizon
        moments = ranks.average([totals.double().mean(), totals.double().square().mean(), q_square])
        return torch.stack([moments[0], moments[1].sqrt(), moments[2].sqrt()])
