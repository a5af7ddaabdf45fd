"""What a policy gains or loses by one changed action, measured by playing the episode out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.evaluation.control import Control
from ctrsq.models import ValueFunction
from ctrsq.references.best_constant import precise_simulator
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, State, Totals, time_grid
from ctrsq.rollout.totals import is_memoryless

PILOT_PATHS = 256
FINE = 250  # steps, above which a coarser grid is tried
COARSEST = 50
FEW_NOISES = 2  # up to which every step may be replayed
FEW_WEIGHTS = 6  # and states, beyond which their projection takes most of a step's time
STRENGTHS = (0.0, 0.5, 1.0)  # of the control variate, of which the least noisy is used


class Sites(NamedTuple):
    """The places [N] at which the policy is probed, in order of time."""

    step: Tensor
    state: State
    component: Tensor  # of the action
    hold: int  # the steps for which it is moved
    undo: bool  # whether it is then moved the other way for as long


class Prober:
    """Plays `policy` on fresh paths. It needs an env that works on the CPU."""

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        policy: Actor,
        value: ValueFunction | None,
        budget: float | None,
        seed: int,
        slack: float,
    ) -> None:
        """A coarser grid than the env's may move a path's outcome by `slack`."""
        self.env, self.risk, self.policy = env, risk, policy
        self.simulator = simulator = precise_simulator(env, seed)
        self.times = self._coarsest_faithful_grid(slack).to(simulator.like)
        self.steps = len(self.times) - 1
        pilot = simulator.rollout(policy, simulator.start(PILOT_PATHS), self.times)
        outcomes = pilot.states.at(-1).payoff(env).double()
        usable = outcomes.isfinite() & ((outcomes > 0) | (not risk.positive))
        kept = usable if usable.sum() > 1 else slice(None)
        self.outcomes = outcomes[kept]
        self.spread = Totals(self.outcomes, pilot.neutral_gains(env).double().sum(0)[kept]).spread()
        self.memoryless = is_memoryless(env, risk)
        self.sizes = pilot.actions.flatten(0, 1).abs().nan_to_num().sort(0).values
        self.sizes = self.sizes[len(self.sizes) * 9 // 10]  # of the policy's actions, [m]
        self.follows_budget = budget is not None and risk.has_budget and not self.memoryless
        if budget is None or not self.follows_budget:
            budget = float(risk.budget(self.outcomes))
        self.budget = budget
        middle = self.steps // 2
        self.moves_noise = self._moves_noise(pilot.states.at(middle), pilot.actions[middle], middle)
        cheap = simulator.replay_size <= FEW_NOISES and not env.overrides("draw_noise")
        self.control = Control(value, budget, replayed=self.moves_noise and cheap)

    def cost(self, pairs: int) -> float:
        """The work of a site with this many pairs of paths, which last half an episode."""
        env, simulator = self.env, self.simulator
        steps = self.steps * (2 * simulator.branches if self.control.replayed else 1)
        if self.moves_noise and not self.control.replayed:  # the probed step is, in every noise
            steps += 2 * simulator.replay_size * simulator.branches
        width = (env.actions.size + len(env.x0)) / FEW_WEIGHTS if env.actions.sums else 1
        return pairs * steps * max(1, width)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.simulator.generator, dtype=torch.float64)

    def sites(self, count: int, hold: int = 1, undo: bool = False) -> Sites:
        """One on each of `count` fresh paths, spread evenly over the steps and the components."""
        simulator, paths = self.simulator, torch.arange(count)
        step = hold * ((paths + self.uniform(count)) * math.ceil(self.steps / hold) / count).long()
        states = simulator.rollout(self.policy, simulator.start(count), self.times).states
        component = self.uniform(self.env.actions.size).argsort()[paths % self.env.actions.size]
        return Sites(step, states.at((step, paths)), component, hold, undo)

    def advantages(self, sites: Sites, moves: Tensor, repeats: int) -> Tensor:
        """[N, repeats, P]: the gain from adding each of `moves` [N, P] to a site's component.

        Each repeat has noise of its own, which its moves share, and is the mean of a mirrored pair.
        Gains are in money, and scaled so that their mean is the sum over steps and components.
        """
        actions, moves = self.env.actions, torch.cat([torch.zeros_like(moves[:, :1]), moves], 1)
        shape = (len(moves), repeats, 2, moves.shape[1])
        changes = moves[..., None] * torch.eye(actions.size)[sites.component, None]
        changes = changes[:, None, None].expand(*shape, -1).flatten(0, 3).to(self.simulator.like)
        width = math.prod(shape[1:])
        state = sites.state.map(lambda field: field.repeat_interleave(width, 0))
        surprises, neutral = torch.zeros(2, len(state.t), dtype=torch.float64)
        for step, end in enumerate(self.times[1:]):
            lags = sites.hold * (1 + sites.undo), sites.hold, 0
            past, turned, due = (int((sites.step + lag <= step).sum()) * width for lag in lags)
            for rows, sign in (
                (slice(past), 0),
                (slice(past, turned), -1),
                (slice(turned, due), 1),
            ):
                here = state.at(rows)
                if not len(here.t):
                    continue
                action, control = self.policy(here), self.control
                if sign:
                    action = actions.project(action + sign * changes[rows])
                if sign and sites.hold == 1:
                    control = control._replace(replayed=self.moves_noise)
                noise = self._pairs(len(action) // shape[-1] // 2, bool(sign))
                moved, surprise = control.step(self.simulator, here, action, end, noise)
                surprises[rows] += surprise
                neutral[rows] += here.neutral_gain(self.env, action, end)
                for field, new in zip(here, moved, strict=True):
                    field.copy_(new)
        payoffs = (state.payoff(self.env).double() - self.budget).view(shape)
        worth = self.risk.utility(payoffs) + neutral.view(shape)
        pair = torch.stack([worth, surprises.view(shape)]).mean(3)
        gains, controls = pair[..., 1:] - pair[..., :1]
        times = math.ceil(self.steps / sites.hold) * actions.dimension
        return _controlled(gains, controls) * times / self._marginal_utility(payoffs[..., 0])

    def budget_gains(self, shifts: Tensor, paths: int) -> Tensor:
        """[2, paths, C]: the change in b + φ(Z − b) when b is raised by each of `shifts` [C].

        First the policy keeps to its own budget, and then it steers by the new one.
        """
        simulator, shifts = self.simulator, torch.cat([shifts.new_zeros(1), shifts])
        raised = shifts.repeat(2 * paths).to(simulator.like)
        ignored = torch.cat([shifts, 0 * shifts]).repeat(paths).to(simulator.like)

        def actor(state: State) -> Tensor:
            return self.policy(state._replace(net_reward=state.net_reward + ignored))

        start, draw = simulator.start(len(raised), raised), lambda: simulator.noise(paths)
        totals, surprises = self.control.episodes(simulator, actor, start, self.times, draw)
        worth = raised + self.risk.utility(totals.outcomes - self.budget) + totals.neutral
        pair = torch.stack([worth, surprises]).view(2, paths, 2, -1).transpose(1, 2)
        return _controlled(*(pair[..., 1:] - pair[..., :1]))

    def _marginal_utility(self, payoffs: Tensor) -> Tensor | float:
        """What turns money into utility. An exponential one's comes from the probed paths, as the
        worst of them may dwarf all that the pilot saw.
        """
        if self.memoryless:
            return self.risk.slope(payoffs).nanmean()
        return 1.0 if self.risk.has_budget else self.risk.slope(self.risk.score(self.outcomes))

    def _pairs(self, count: int, probed: bool) -> Tensor:
        """[2·count, n]. Where the action moves the noise, a pair differs in the probed step alone.

        That cancels the noise of order √Δt that the move brings, beside its gain of order Δt.
        """
        noise = self.simulator.noise(count)
        mirrored = probed if self.moves_noise else self.env.symmetric_noise
        twin = -noise if mirrored else noise if self.moves_noise else self.simulator.noise(count)
        return torch.stack([noise, twin], 1).flatten(0, 1)

    def _moves_noise(self, state: State, action: Tensor, step: int) -> bool:
        """Whether the size of a step's shock, or the chance of a jump, depends on the action."""
        simulator, noise = self.simulator, self.simulator.noise(2, len(action))
        change = (2 * self.uniform(*action.shape) - 1).to(action) * (self.sizes + (self.sizes == 0))
        first, second = (
            simulator.step(state, each, self.times[step + 1], noise).x.diff(dim=0)[0].nan_to_num()
            for each in (action, self.env.actions.project(action + change))
        )
        return bool(((first - second).abs().sum(0) > 1e-3 * first.abs().sum(0)).any())

    def _coarsest_faithful_grid(self, slack: float) -> Tensor:
        """Double the steps until that hardly moves the outcomes, path by path."""
        env, simulator, steps = self.env, self.simulator, COARSEST
        while env.steps > max(FINE, 2 * steps) and not simulator.fixed_step:
            fine = simulator.noise(2 * steps, PILOT_PATHS)
            outcomes = self._outcomes(fine)
            moved = self._outcomes((fine[::2] + fine[1::2]) / math.sqrt(2)) - outcomes
            if moved.abs().mean() <= 0.15 * (outcomes - outcomes.median()).abs().mean() + slack:
                return time_grid(env.horizon, steps)
            steps *= 2
        return time_grid(env.horizon, env.steps)

    def _outcomes(self, noises: Tensor) -> Tensor:
        times, start = time_grid(self.env.horizon, len(noises)), self.simulator.start(PILOT_PATHS)
        draw = iter(noises).__next__
        totals, _ = Control(None).episodes(self.simulator, self.policy, start, times, draw)
        return totals.outcomes + totals.neutral


def _controlled(gains: Tensor, controls: Tensor) -> Tensor:
    """Both are [sites, repeats, moves]. A move that ever ends in NaN or infinity is the worst."""
    broken = ~gains.isfinite().all(1, keepdim=True)
    tries = torch.stack([gains - each * controls for each in STRENGTHS]).masked_fill(broken, 0.0)
    calmest = tries.var(2).mean(1).nan_to_num(math.inf).argmin(0)  # for each move
    best = tries.take_along_dim(calmest.view(1, 1, 1, -1), 0)[0]
    return torch.where(broken, best.mean(1, keepdim=True).amin(2, keepdim=True).clamp(max=0), best)
