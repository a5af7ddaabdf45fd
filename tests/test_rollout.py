import math

import numpy as np
import pytest
import torch

from ctrsq.envs import Env, Execution, LinearQuadratic, Portfolio, Reals
from ctrsq.rollout import Simulator, coarse_grid, time_grid
from ctrsq.rollout.strides import FINEST


class Geometric(Env):
    """dX = X dt + 0.8 X dW, with a reward of 3 a year and of X at the end."""

    def __init__(self, steps=10, horizon=1.0, discount=0.0):
        super().__init__([1.0], horizon, steps, discount, actions=Reals(1))

    def drift(self, t, x, a):
        return x

    def diffusion(self, t, x, a):
        return 0.8 * x[:, :, None]

    def reward(self, t, x, a):
        return 3 + 0 * t

    def terminal_reward(self, x):
        return x[:, 0]


def idle(state):
    return torch.zeros_like(state.x[:, :1])


def roll(env, paths=4, times=None, actor=idle, **options):
    simulator = Simulator(env, **options)
    return simulator.rollout(actor, simulator.start(paths), times)


def test_strong_order_one_half_and_weak_order_one():
    counts, strong, weak = [8, 16, 32, 64], [], []
    for steps in counts:
        x = roll(Geometric(steps), 20_000, dtype=torch.float64, antithetic=True).states.x[..., 0]
        brownian = ((x[1:] / x[:-1] - 1 - 1 / steps) / 0.8).sum(0)
        error = torch.exp(1 - 0.32 + 0.8 * brownian) - x[-1]
        strong.append(float((error - error.mean()).abs().mean()))
        weak.append(float(error.mean()))
    slopes = -np.polyfit(np.log(counts), np.log([strong, weak]).T, 1)[0]
    assert slopes == pytest.approx([0.5, 1.0], abs=0.15)


def test_grids_end_exactly_at_the_horizon():
    days = time_grid(29 / 365, 29)
    assert (len(days), float(days[-1])) == (30, 29 / 365)
    t = roll(Geometric(10)).states.t[:, 0]
    assert (t.dtype, len(t), float(t[-1])) == (torch.float32, 11, 1.0)
    torch.testing.assert_close(t.diff(), torch.full((10,), 0.1))


@pytest.mark.parametrize("steps", [10, 20])
def test_a_constant_reward_totals_the_same_at_any_step(steps):
    total = roll(Geometric(steps, horizon=2.0)).states.net_reward[-1]
    torch.testing.assert_close(total, torch.full((4,), 6.0))


def test_discounting_on_an_uneven_grid_and_the_budget():
    env, times = Geometric(discount=0.5), torch.tensor([0.0, 0.1, 0.6, 1.0])
    first, second = Simulator(env), Simulator(env)
    end = first.rollout(idle, first.start(4, budget=2.0), times).states.at(-1)
    earned = 3 * (0.1 + 0.5 * math.exp(-0.05) + 0.4 * math.exp(-0.3))
    torch.testing.assert_close(end.net_reward, torch.full((4,), earned - 2))
    outcomes = second.outcomes(idle, second.start(4, budget=2.0), times)
    torch.testing.assert_close(outcomes.float(), earned + math.exp(-0.5) * end.x[:, 0])


def test_each_path_may_have_its_own_grid_padded_with_empty_steps():
    times = torch.tensor([[0.0, 0.0], [0.25, 0.5], [1.0, 0.5]])
    states = roll(Geometric(), 2, times).states
    assert states.net_reward[-1].tolist() == [3.0, 1.5]
    assert states.x[2, 1] == states.x[1, 1]
    assert states.x[2, 0] != states.x[1, 0]


@pytest.mark.parametrize("paths", [100, 10_000])
@pytest.mark.parametrize("assets", [2, 6])
def test_moments_do_not_depend_on_the_batch(paths, assets):
    env = Portfolio([0.1] * assets, [0.2] * assets, corr=0.5, steps=4)
    wealth = roll(env, paths, actor=lambda state: torch.full((paths, assets), 1 / assets)).states.x
    mean, variance = 1.025**4, 0.04 * (0.5 + 0.5 / assets) / 4
    std = math.sqrt((1.025**2 + variance) ** 4 - mean**2)
    found = (float(wealth[-1].mean()), float(wealth[-1].std()))
    assert found == pytest.approx((mean, std), abs=4 * std / math.sqrt(paths))


def test_wealth_scales_with_its_unit():
    small, large = (
        roll(Portfolio(x0=x0, steps=5), actor=lambda state: torch.full((4, 2), 0.5)).states.x
        for x0 in (1.0, 1e5)
    )
    torch.testing.assert_close(large / 1e5, small)


def test_seeds_repeat_and_antithetic_paths_mirror():
    x, again, other = (roll(Geometric(1), seed=s, antithetic=True).states.x[1] for s in (1, 1, 2))
    assert torch.equal(x, again)
    assert not torch.equal(x, other)
    torch.testing.assert_close(x[:2] + x[2:], torch.full((2, 1), 4.0))


def test_a_step_replays_under_several_noises():
    simulator = Simulator(Execution())
    start, noise, end = simulator.start(3), simulator.noise(2, 3), torch.tensor(0.1)
    both = simulator.step(start, torch.ones(3, 1), end, noise)
    torch.testing.assert_close(both.at(1), simulator.step(start, torch.ones(3, 1), end, noise[1]))


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "env",
    [Portfolio(cash_rate=0.0, min_weight=0, steps=2), LinearQuadratic(steps=2), Execution(steps=2)],
    ids=lambda env: type(env).__name__,
)
def test_one_path_stays_in_its_dtype_and_on_its_device(env, dtype, device):
    """A meta tensor has no values, so this also shows that no step reads one back."""

    def actor(state):
        return env.actions.project(state.x.new_ones(1, env.actions.size))

    states, actions = roll(env, 1, actor=actor, dtype=dtype, device=device)
    assert {(part.dtype, part.device.type) for part in (*states, actions)} == {(dtype, device)}
    assert (states.x.shape, actions.shape) == ((3, 1, len(env.x0)), (2, 1, env.actions.size))


@pytest.mark.parametrize("rate", [1, 60, 150, 600])  # on 50 steps, the last two blow up
def test_a_coarse_grid_is_as_fine_as_a_stiff_system_needs_and_draws_no_noise(rate, gpu):
    simulator = Simulator(LinearQuadratic(growth=-rate, steps=10_000), device="cuda")
    stream = simulator.generator.get_state()
    steps = len(coarse_grid(simulator, 50)) - 1
    assert rate / 0.7 < steps <= max(50, rate / 0.2)
    assert simulator.generator.get_state().equal(stream)


def test_a_coarse_grid_stays_affordable_where_paths_blow_up_on_any_grid():
    simulator = Simulator(LinearQuadratic(growth=1e4, steps=100_000))
    assert len(coarse_grid(simulator, 50)) - 1 == FINEST
