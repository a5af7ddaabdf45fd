"""A perceptron beside a linear map, both on standardised states."""

import math

import torch
from torch import Tensor, nn

from ctrsq.models.network import Layer, Perceptron

LEVEL = 4.0  # spreads, at which the perceptron's inputs level off
HARMONICS = 3  # of each state, with which the perceptron can follow fine structure
MOST_WAVY = 12  # states; beyond that, no sample could pin down the harmonics' weights
WAVE_SIZE = 0.3  # so that a smooth fit is preferred to a wavy one
PRODUCTS = 200  # of a gate and a state, about; fewer gates serve a larger state
MOST_GATES = 5  # of each kind
# A feature's size is how readily training uses it. These make the simplest shapes come first.
TIME_DECAY, STATE_GATE = 0.55, 0.3


class GatedNetwork(nn.Module):
    """Two kinds of output for states z: a perceptron's, and linear ones whose slopes vary.

    The perceptron sees z levelled off, with its harmonics, so it can follow fine structure and is
    constant far from its data. The linear outputs are W·(gates ⊗ z). Gates that depend on time
    alone multiply z itself, which makes linear-quadratic problems exact in any dimension. Gates
    that the perceptron gives multiply the levelled z. So far out, only the first kind grows, and
    its slope is that of the whole sample.
    """

    def __init__(
        self, states: int, others: int, outputs: int, linear_outputs: int, width: int, depth: int
    ) -> None:
        super().__init__()
        gates = max(2, min(PRODUCTS // (states + 1), 2 * MOST_GATES))
        self.time_gates, state_gates = gates - gates // 2, gates // 2
        self.harmonics = HARMONICS if states <= MOST_WAVY else 0
        deviations = torch.cat(
            [
                torch.full((states,), min(1.5 / math.sqrt(states), 4 / states)),
                torch.full((2 * self.harmonics * states,), 0.1 / math.sqrt(states)),
                torch.full((others + MOST_GATES,), 0.5),
            ]
        )
        self.body = Perceptron(len(deviations) - 1, outputs, width, depth)
        first = self.body.get_parameter("hidden.0.matrix")
        first.detach().normal_().mul_(deviations)
        self.gates = Layer(width, state_gates, gain=0.5)
        self.linear = Layer(
            self.time_gates * (states + 1) + state_gates * states, linear_outputs, bias=False
        )

    def forward(self, z: Tensor, left: Tensor, others: list[Tensor]) -> tuple[Tensor, Tensor]:
        """`z` is [states, ...]. The share of time `left` and each of `others` are [...]."""
        level = level_off(z)
        radius = torch.log(z.square().mean(0) + 0.1).clamp(max=3)
        clock = _time_basis(left)
        inputs = [
            level,
            *_waves(level, self.harmonics),
            torch.stack([radius, *others, *clock[1:4]]),
        ]
        hidden = self.body.features(torch.cat(inputs))
        gates = torch.stack([clock[i] * TIME_DECAY**i for i in range(self.time_gates)])
        by_time = gates[:, None] * torch.cat([z, clock[0][None]])
        by_state = STATE_GATE * torch.tanh(self.gates(hidden))[:, None] * level
        products = torch.cat([by_time.flatten(0, 1), by_state.flatten(0, 1)])
        return self.body.output(hidden), self.linear(products)


def level_off(values: Tensor, level: float = LEVEL) -> Tensor:
    return values * torch.rsqrt(1 + (values / level) ** 2)


def _time_basis(left: Tensor) -> list[Tensor]:
    """Chebyshev polynomials, and a logarithm for the last moments, where values change fast."""
    u = 2 * left - 1
    second = 2 * u * u - 1
    return [torch.ones_like(u), u, 0.6 * torch.log(left + 0.01) + 0.6, second, u * (2 * second - 1)]


def _waves(z: Tensor, harmonics: int) -> list[Tensor]:
    if not harmonics:
        return []
    angles = torch.cat([k * z for k in range(1, harmonics + 1)])
    return [WAVE_SIZE * angles.sin(), WAVE_SIZE * angles.cos()]
