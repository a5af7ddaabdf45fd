"""The functions of time, state and action from which a log's regressions are built."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import silu

from ctrsq.envs import Env, Weights
from ctrsq.envs.constant import Constant
from ctrsq.logs.fit.ridges import Ridges
from ctrsq.logs.fit.rows import Rows, is_regular

MOST_CROSSED = 13  # inputs, up to which all their products are terms, and not only the squares
WIDTHS = (64, 48)  # of the network's layers
REACH = 2.0  # as a multiple of the largest standardised input
ROUGH = ("constant", "linear", "ridges")  # the groups of `Terms.rough_drift`
SAMPLE = 20_000  # rows, on which the inputs are standardised


class Terms:
    """Groups of terms, from the plainest on. They know the env's contract, and no dynamics.

    - `constant`, `linear` and `products` make a quadratic in the state and the action.
    - `trades` are the changes to any action that is `held`, which count by the step.
    - `kinks` are their absolute values, as in a proportional cost.
    - `time` lets the linear terms vary with t, and `step` with Δt if the log's steps differ.
    - `ridges` are curves along a few directions, if any were found, and `ridge_errors` are the
      ways in which those could be off.
    - `network` is the last layer of a perceptron, which is random until it has been trained.
    """

    ridges: Ridges  # this and the next are set by `with_ridges`
    _rough: Constant

    def __init__(self, env: Env, rows: Rows, *, with_actions: bool = True) -> None:
        self.horizon, self.step = env.horizon, env.horizon / env.steps
        self.free = env.actions.dimension if with_actions else 0
        self.amounts = isinstance(env.actions, Weights)
        held = enumerate(env.schema.held or []) if with_actions else []
        self.held = [(action, state) for action, state in held if state is not None]
        rows = rows.at(rows.sample(SAMPLE))
        raw = self._raw(rows)
        spread = raw.std(0, correction=0)
        varies = spread > 1e-9 * raw.mean(0).abs()
        self.center, self.spread = Constant(raw.mean(0)), Constant(spread.where(varies, math.inf))
        self.size, self.reach = raw.shape[1], Constant(self.inputs(rows).abs().amax(0).clamp(min=4))
        self.zero = Constant(-self.center.value / self.spread.value)
        self.mean_step = float(rows.dt.mean())
        irregular = with_actions and not is_regular(rows.dt)
        self.layers = _random_layers(self.size + 1)
        names = ["constant", *["trades"] * bool(self.held), "linear", "products"]
        self._lay_out([*names, "kinks", "time", *["step"] * irregular, "network"], rows)

    def __call__(self, rows: Rows, groups: Sequence[str] | None = None) -> Tensor:
        """[N, terms], of the given groups or of all."""
        z = self.inputs(rows)
        names = self.groups if groups is None else groups
        return torch.cat([getattr(self, f"_{name}")(rows, z) for name in names], 1)

    def inputs(self, rows: Rows) -> Tensor:
        """The state and the free components of the action, standardised: [N, size]."""
        return (self._raw(rows) - self.center.like(rows.x)) / self.spread.like(rows.x)

    def bounded_inputs(self, rows: Rows) -> Tensor:
        """The same, levelled off beyond the log, for terms that would otherwise compound."""
        reach = REACH * self.reach.like(rows.x)
        return self.inputs(rows).clamp(-reach, reach)

    def with_time(self, rows: Rows) -> Tensor:
        """[N, 1 + size], as the ridges and the network see them."""
        return self._timed(rows, self.inputs(rows))

    def with_layers(self, layers: Sequence[Tensor]) -> "Terms":
        terms = copy.copy(self)
        terms.layers = [Constant(layer.detach()) for layer in layers]
        return terms

    def with_ridges(self, ridges: Ridges, rows: Rows) -> "Terms":
        """`rough_drift` is fitted to `rows`."""
        terms, root = copy.copy(self), rows.dt.sqrt()[:, None]
        terms.ridges = ridges
        names = [*self.groups]
        names.insert(names.index("linear") + 1, "ridges")
        terms._lay_out([*names, "ridge_errors"], rows)
        design, rates = terms(rows, ROUGH) * root, rows.rates * root
        terms._rough = Constant(torch.linalg.lstsq(design, rates, driver="gelsd").solution)
        return terms

    def rough_drift(self, rows: Rows) -> Tensor:
        """The rates' means [N, D] by least squares, once there are ridges."""
        return self(rows, ROUGH) @ self._rough.like(rows.x)

    def _lay_out(self, names: Sequence[str], rows: Rows) -> None:
        widths = [self(rows.at(slice(1)), [name]).shape[1] for name in names]
        bounds = pairwise([0, *torch.tensor(widths).cumsum(0).tolist()])
        self.groups = {name: slice(*ends) for name, ends in zip(names, bounds, strict=True)}
        self.count = sum(widths)

    def _raw(self, rows: Rows) -> Tensor:
        """Weights are shares of wealth, so they act through the amounts that they stand for."""
        free = rows.a[:, : self.free]
        return torch.cat([rows.x, free * rows.x[:, :1] if self.amounts else free], 1)

    def _clock(self, rows: Rows) -> Tensor:
        return (rows.t[:, None] / self.horizon - 0.5) * math.sqrt(12)

    def _timed(self, rows: Rows, z: Tensor) -> Tensor:
        return torch.cat([self._clock(rows), z], 1)

    def _constant(self, rows: Rows, z: Tensor) -> Tensor:
        return torch.ones_like(z[:, :1])

    def _linear(self, rows: Rows, z: Tensor) -> Tensor:
        return z

    def _trades(self, rows: Rows, z: Tensor) -> Tensor:
        trades = torch.stack(
            [rows.a[:, action] - rows.x[:, state] for action, state in self.held], 1
        )
        trades = trades * (self.step / rows.dt[:, None])
        return torch.cat([trades, trades.abs(), crossed(trades.abs(), z[:, : rows.x.shape[1]])], 1)

    def _products(self, rows: Rows, z: Tensor) -> Tensor:
        if self.size > MOST_CROSSED:
            return z**2
        return torch.cat([z[:, i, None] * z[:, i:] for i in range(self.size)], 1)

    def _kinks(self, rows: Rows, z: Tensor) -> Tensor:
        """Only where zero lies among the logged values, as the term is otherwise a linear one."""
        zero = self.zero.like(z)
        return ((z - zero).abs() - zero.abs()) * (zero.abs() < 3)

    def _time(self, rows: Rows, z: Tensor) -> Tensor:
        clock = self._clock(rows)
        return torch.cat([clock, clock**2 - 1, clock * z], 1)

    def _step(self, rows: Rows, z: Tensor) -> Tensor:
        longer = rows.dt[:, None] / self.mean_step - 1
        return torch.cat([longer, longer * z], 1)

    def _ridges(self, rows: Rows, z: Tensor) -> Tensor:
        return self.ridges.curves(self._timed(rows, z))

    def _ridge_errors(self, rows: Rows, z: Tensor) -> Tensor:
        return self.ridges.errors(self._timed(rows, z).float()).to(z)

    def _network(self, rows: Rows, z: Tensor) -> Tensor:
        inputs = self._timed(rows, z).float()
        return perceptron(inputs, [layer.like(inputs) for layer in self.layers]).to(z)


def perceptron(inputs: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Each layer is [inputs + 1, outputs], with the bias last."""
    for layer in layers:
        inputs = silu(torch.addmm(layer[-1], inputs, layer[:-1]))
    return inputs


def crossed(first: Tensor, second: Tensor) -> Tensor:
    """Every product of a column of the one and a column of the other."""
    return (first[:, :, None] * second[:, None]).flatten(1)


def _random_layers(inputs: int) -> list[Constant]:
    generator, layers = torch.Generator().manual_seed(0), []
    for fan_in, fan_out in pairwise([inputs, *WIDTHS]):
        layer = torch.randn(fan_in + 1, fan_out, generator=generator, dtype=torch.float64)
        layer[:-1] *= 1.5 / math.sqrt(fan_in)
        layers.append(Constant(layer))
    return layers
