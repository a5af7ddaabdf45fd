"""The policy over time and state, beside the optimal one, for any sizes of state and action.

Each panel varies one component of the state over the range that the policy visits, and holds the
others, and the reward so far, at their medians.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env, Weights
from ctrsq.models.rebalancing import held_weights
from ctrsq.reports import plots
from ctrsq.reports.sections.base import MOMENTS
from ctrsq.rollout import Actor, Simulator, State, coarse_grid
from ctrsq.runs.events import Run

MOST_STATES, MOST_PANELS = 3, 6
_POINTS = 81
_COLORS = (plots.PALETTE[4], plots.PALETTE[0], plots.PALETTE[5])


@torch.no_grad()
def policy_picture(run: Run, simulate: bool) -> tuple[bytes, str]:
    """The picture and its caption."""
    env = run.job.env
    actors: dict[str, Actor] = {"learned": run.learner.policy()}
    actors |= {"reference": run.reference.policy} if run.log is None and run.reference else {}
    visited = _simulated(run, actors["learned"]) if simulate and run.log is None else _recorded(run)
    weights = held_weights(run.learner.problem)
    lines = [_lines(visited, component, weights) for component in range(len(env.x0))]
    # A weight has a pole at zero wealth, where the amount held is still smooth.
    amounts = _is_portfolio(env) and _nears_zero(lines[0])
    pairs = _panels(actors["learned"], lines, weights)
    columns = len(pairs) if len(pairs) <= 3 else 2 if len(pairs) == 4 else 3
    rows = math.ceil(len(pairs) / columns)
    with plots.figure(rows, columns, (9.0, 0.5 + 2.8 * rows)) as (drawing, axes):
        for ax, (action, component) in zip(axes, pairs, strict=False):
            _draw(ax, actors, lines[component], component, action, amounts)
            _label(ax, env, component, action, amounts)
        for ax in axes[len(pairs) :]:
            ax.set_visible(False)
        handles, labels = axes[0].get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        drawing.legend(unique.values(), unique.keys(), loc="outside upper center", ncols=4)
        picture = plots.png(drawing)
    caption = "The greedy action at three times, around the states that are visited."
    if len(env.x0) > 1 or env.overrides("reward"):
        held = "at its median" if simulate and run.log is None else "0"
        caption += f" Other components of the state are at their medians, the reward so far {held}."
    if weights:
        caption += " Where a weight equals the present one, no trade is made."
    if len(pairs) < env.actions.size * len(env.x0):
        caption += " Only the largest actions and the most telling components are shown."
    if "reference" not in actors:
        caption += " There is no reference policy to compare with."
    return picture, caption


def _simulated(run: Run, policy: Actor) -> list[State]:
    env, like = run.job.env, run.learner.like
    simulator = Simulator(env, run.job.seed, dtype=like.dtype, device=like.device)
    times = coarse_grid(simulator, 50)
    states = simulator.rollout(policy, simulator.start(1024), times).states
    steps = len(times) - 1
    return [states.at(int(share * steps)).map(lambda field: field.cpu()) for share in MOMENTS]


def _recorded(run: Run) -> list[State]:
    """The logged states nearest in time or, with no log either, the start; no reward so far."""
    env, visited = run.job.env, []
    for t in (share * env.horizon for share in MOMENTS):
        x = np.array([env.x0])
        if run.log is not None:
            stride = len(run.log.t) // 200_000 | 1
            nearest = np.argsort(np.abs(run.log.t[::stride] - t))
            x = run.log.x[::stride][nearest[: len(nearest) // 20 + 1]]
        state = State.start(torch.tensor(x, dtype=run.learner.like.dtype), t)
        visited.append(state._replace(discount_factor=torch.exp(-env.discount * state.t)))
    return visited


def _lines(visited: list[State], component: int, weights: list[int]) -> list[State]:
    """For each time, states [POINTS] at the median but for one component, which spans its range.

    Held `weights` still sum to 1. They stay inside their bands, so their range is widened.
    """
    levels = visited[0].x.new_tensor([0.02, 0.98])
    ends = torch.stack([states.x[:, component].nanquantile(levels) for states in visited])
    least = 0.15 * float(ends.max() - ends.min()) or 0.1 * float(ends.abs().max()) or 0.1
    others = [index for index in weights if index != component]
    if component in weights:
        ends = torch.stack([ends.min().clamp(max=0), 1.5 * ends.max()]).expand_as(ends)
        ends = ends.clamp(max=max(1.0, float(ends.max()) / 1.5))
    lines = []
    for states, (low, high) in zip(visited, ends.tolist(), strict=True):
        margin = max(0.0, least - (high - low)) / 2  # a component with no noise has no range
        middle = states.map(lambda field: field.nanmedian(0).values)
        line = middle.map(lambda field: field.expand(_POINTS, *field.shape).clone())
        line.x[:, component] = torch.linspace(low - margin, high + margin, _POINTS).to(line.x)
        if others:
            shares = line.x[:, others].abs() + 1e-6
            missing = 1 - line.x[:, weights].sum(1, keepdim=True)
            line.x[:, others] += missing * shares / shares.sum(1, keepdim=True)
        lines.append(line)
    return lines


def _is_portfolio(env: Env) -> bool:
    return isinstance(env.actions, Weights) and len(env.x0) == 1


def _nears_zero(lines: list[State]) -> bool:
    return any(line.x.min() < 0.1 * line.x.max() for line in lines)


def _panels(policy: Actor, lines: list[list[State]], weights: list[int]) -> list[tuple[int, int]]:
    """Pairs of an action's component and a state's: all of them, if they are few."""
    actions = torch.stack([policy(over_time[len(MOMENTS) // 2]) for over_time in lines])
    if weights:  # each holding against its own present weight, and against wealth
        shown = _largest(actions[0].abs().mean(0), MOST_PANELS // 2)
        return [(action, weights[action]) for action in shown] + [(action, 0) for action in shown]
    components = _largest(actions.std(1).sum(-1), MOST_STATES)
    shown = _largest(actions.abs().mean((0, 1)), MOST_PANELS // len(components))
    return [(action, component) for action in shown for component in components]


def _largest(sizes: Tensor, most: int) -> list[int]:
    return sorted(sizes.argsort(descending=True)[:most].tolist())


def _draw(
    ax: Any,
    actors: dict[str, Actor],
    lines: list[State],
    component: int,
    action: int,
    amounts: bool,
) -> None:
    for name, actor in actors.items():
        for line, color in zip(lines, _COLORS, strict=True):
            x = line.x[:, component]
            y = actor(line)[:, action] * (x if amounts else 1)
            if name == "learned":
                ax.plot(x, y, color=color, lw=2.4, label=f"learned, t = {line.t[0]:.3g}")
            else:
                ax.plot(x, y, "--", color=plots.COLORS["optimum"], lw=1, label=name)


def _label(ax: Any, env: Env, component: int, action: int, amounts: bool) -> None:
    ax.locator_params(axis="x", nbins=5)
    held = isinstance(env.actions, Weights) and env.schema.held
    if not (_is_portfolio(env) or held):
        actions = env.schema.action_labels(env.actions.size)
        states = env.schema.state_labels(len(env.x0))
        ax.set(title=f"Action {actions[action]}"[:48], xlabel=states[component][:40])
        return
    name = str(env.holdings[action])[:40] if hasattr(env, "holdings") else f"holding {action + 1}"
    across = env.schema.state_labels(len(env.x0))[component][:40] if component else "wealth"
    across = "present weight" if held and held[action] == component else across
    ax.set(title=f"Amount in {name}" if amounts else f"Weight of {name}", xlabel=across)
    low, high = ax.get_ylim()
    if not amounts and high - low < 0.1:  # do not magnify the rounding of a flat weight
        ax.set_ylim((low + high) / 2 - 0.05, (low + high) / 2 + 0.05)
