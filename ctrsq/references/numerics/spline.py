"""Functions of one variable, known on nodes that are dense at a centre and sparse far from it."""

from typing import NamedTuple

import torch
from torch import Tensor

_REACH = 6.0  # the nodes span sinh(6), about 200, scales on each side


class Axis(NamedTuple):
    """The nodes centre + scale·sinh(u), for an odd number of evenly spaced u; one set a row."""

    centre: Tensor  # [rows, 1]
    scale: Tensor  # [rows, 1]
    points: int

    def nodes(self) -> Tensor:
        spaced = torch.linspace(-_REACH, _REACH, self.points, dtype=torch.float64)
        return self.centre + self.scale * spaced.sinh()

    def position(self, x: Tensor) -> Tensor:
        """The fractional index of each x among the nodes."""
        z = ((x - self.centre) / self.scale).float()
        spaced = (z.abs() + (z * z + 1).sqrt()).log().copysign(z)  # asinh, several times faster
        return ((spaced + _REACH) * ((self.points - 1) / (2 * _REACH))).nan_to_num(0.0)


class Spline:
    """Piecewise cubics through rows of values [R, N], exact for concave quadratics.

    As in Akima's method, a node's slope leans to its straighter side, so a kink does not ring.
    Beyond the ends a row continues as a parabola, or as a line where that would be convex.
    """

    def __init__(self, axis: Axis, values: Tensor) -> None:
        nodes = axis.nodes()
        widths = nodes.diff()
        secants = values.diff() / widths
        bends = secants.diff() / (widths[:, 1:] + widths[:, :-1])
        first, last = bends[:, :1], bends[:, -1:]
        sizes = torch.cat([first, bends, last], 1).abs() + 1e-200
        left, right = widths[:, 1:] * sizes[:, 2:], widths[:, :-1] * sizes[:, :-2]
        inner = torch.lerp(secants[:, :-1], secants[:, 1:], right / (left + right))
        start, end = secants[:, :1] - first * widths[:, :1], secants[:, -1:] + last * widths[:, -1:]
        slopes = torch.cat([start, inner, end], 1)
        # A piece keeps its shape if neither end's slope strays from the secant twice as far.
        enter, leave = slopes[:, :-1] - secants, secants - slopes[:, 1:]
        enter, leave = _within(enter, 2 * leave), _within(leave, 2 * enter)
        cubic, square = (enter - leave) / widths**2, (leave - 2 * enter) / widths
        self._axis, self._origins = axis, torch.cat([nodes[:, :1], nodes], 1)
        self._coefficients = (
            torch.nn.functional.pad(cubic, (1, 1)),
            torch.cat([first.clamp(max=0), square, last.clamp(max=0)], 1),
            torch.cat([start, secants + enter, end], 1),
            torch.cat([values[:, :1], values], 1),
        )

    def __call__(self, x: Tensor) -> Tensor:
        """Each row's values at x [R or 1, M], as [R, M]."""
        piece = (self._axis.position(x) + 1).clamp(0, self._axis.points).long()
        offset = x - self._origins.expand(len(piece), -1).gather(1, piece)
        piece = piece.expand(len(self._coefficients[0]), -1)
        result = self._coefficients[0].gather(1, piece)
        for coefficient in self._coefficients[1:]:
            result = torch.addcmul(coefficient.gather(1, piece), result, offset)
        return result


def _within(x: Tensor, bound: Tensor) -> Tensor:
    return torch.minimum(x.abs(), bound.abs()).copysign(x)
