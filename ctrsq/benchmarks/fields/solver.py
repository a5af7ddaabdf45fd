"""Backward induction on a grid, with the reward so far as a further state where that matters."""

import math
from collections.abc import Sequence

import torch
from scipy import sparse
from torch import Tensor

from ctrsq.benchmarks.fields.problem import Act, FieldProblem, Span
from ctrsq.benchmarks.fields.scoring import bounds, noises, step
from ctrsq.envs import Env
from ctrsq.risk import Exponential

JUMP = 0.06  # neighbouring actions that differ by this share of their range are not blended


def solve(problem: FieldProblem, fineness: float = 1.0) -> tuple[Act, float]:
    """The best policy, and the grid's own value for it. `fineness` refines every axis."""

    def refined(span: Span) -> Span:
        return span._replace(points=round((span.points - 1) * fineness) + 1)

    env, risk = problem.env(), problem.risk
    dt, spans = env.horizon / env.steps, [refined(span) for span in problem.states]
    earned = [refined(problem.earned)] if problem.earned else []
    x, z = _points(spans), _points([refined(Span(-4.5, 4.5, problem.nodes))] * noises(env))
    w = _points(earned).T if earned else x.new_zeros(1, 1)
    low, high = bounds(env, x)
    shares = _points([refined(Span(0, 1, problem.levels))] * env.actions.size)
    levels = torch.stack([(0 * low).clamp(low, high), *(low.lerp(high, s) for s in shares)])

    # The table holds E φ(w + all later rewards), for each state and each w. Under exponential
    # utility it holds −E exp(−α · all later rewards) instead.
    alpha = risk.alpha if isinstance(risk, Exponential) else 0.0
    last = w + math.exp(-env.discount * env.horizon) * env.terminal_reward(x)[:, None]
    table, plans = -torch.exp(-alpha * last) if alpha else risk.utility(last), {}
    moves: dict[int, tuple[Tensor, sparse.csr_array]] = {}
    for k in reversed(range(env.steps)):
        t, best = x.new_full((len(x),), k * dt), torch.full_like(table, -math.inf)
        plans[k] = x.new_zeros(*table.shape, env.actions.size)
        for index, a in enumerate(levels):
            probe = step(env, t, x, a, x.new_ones(len(x), z.shape[1]))
            if index not in moves or not probe.equal(moves[index][0]):  # the dynamics changed
                moves[index] = probe, _chances(env, spans, t, x, a, z)
            worth = torch.from_numpy(moves[index][1] @ table.numpy())
            paid = math.exp(-env.discount * k * dt) * env.reward(t, x, a)[:, None] * dt
            if earned:
                cell, share = _locate(earned[0], w + paid)  # beyond the grid, this extrapolates
                worth = worth.gather(1, cell).lerp(worth.gather(1, cell + 1), share)
            else:
                worth = worth * torch.exp(-alpha * paid) if alpha else worth + paid
            better = worth > best + 1e-12 * worth.abs()
            best = torch.where(better, worth, best)
            plans[k] = torch.where(better[..., None], a[:, None], plans[k])
        table = best

    corners, weights = _corners(spans, x.new_tensor([env.x0]))
    start = weights[0] @ table[corners[0]]
    values = -torch.log(-start) / alpha if alpha else start - w[0]
    budget, jump = -w[0, values.argmax()], JUMP * (high.amax(0) - low.amin(0))

    def act(t: float, x: Tensor, y: Tensor) -> Tensor:
        corners, weights = _corners(spans + earned, torch.column_stack([x, y - budget]))
        near = plans[round(t / dt)].flatten(0, 1)[corners]
        nearest = near[torch.arange(len(x)), weights.argmax(1)]
        smooth = near.amax(1) - near.amin(1) < jump
        return nearest + smooth * (weights[..., None] * (near - nearest[:, None])).sum(1)

    return act, float(values.max())


def _chances(
    env: Env, spans: Sequence[Span], t: Tensor, x: Tensor, a: Tensor, z: Tensor
) -> sparse.csr_array:
    """The chance of moving from each point of the grid to each other one."""
    t, many, a = (each.repeat_interleave(len(z), 0) for each in (t, x, a))
    corners, weights = _corners(spans, step(env, t, many, a, z.repeat(len(x), 1)))
    weights = weights * torch.softmax(-z.square().sum(1) / 2, 0).repeat(len(x))[:, None]
    rows = torch.arange(len(x) + 1) * (corners.numel() // len(x))
    data = weights.flatten().numpy(), corners.flatten().int().numpy(), rows.int().numpy()
    return sparse.csr_array(data, shape=(len(x), len(x)))


def _points(spans: Sequence[Span]) -> Tensor:
    axes = []
    for low, high, points, log in spans:
        share = torch.arange(points, dtype=torch.float64) / (points - 1)
        axes.append(low * (high / low) ** share if log else low + (high - low) * share)
    return torch.cartesian_prod(*axes).view(-1, len(spans))


def _locate(span: Span, x: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest cell, and how far along it x lies."""
    low, high, points, log = span
    share = (x / low).clamp(min=1).log() / math.log(high / low) if log else (x - low) / (high - low)
    cell = (share * (points - 1)).floor().clamp(0, points - 2)
    return cell.long(), share * (points - 1) - cell


def _corners(spans: Sequence[Span], x: Tensor) -> tuple[Tensor, Tensor]:
    """The flat indices of the grid's points around each x, and their weights."""
    corners, weights = [torch.tensor(0)], [x.new_ones(())]
    for span, column in zip(spans, x.T, strict=False):
        cell, share = _locate(span, column)
        share = share.clamp(0, 1)
        corners = [corner * span.points + cell + up for corner in corners for up in (0, 1)]
        weights = [weight * side for weight in weights for side in (1 - share, share)]
    return torch.stack(corners, 1), torch.stack(weights, 1)
