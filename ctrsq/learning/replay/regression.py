"""Weighted least squares by Gauss-Newton steps, with momentum."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ctrsq.learning import ranks
from ctrsq.learning.gauss_newton import Jacobian, Trust, layers_of, recording, restraint

OUTLIER = 4.0  # root mean squares, beyond which a weighted residual counts as no larger
HALVINGS = 4  # of a step, at most
TRUST = Trust(boldness=3.0, longest=5.0)  # steps may be long, as replayed targets have little noise


class Regression:
    """Moves a module so that its outputs meet their targets, a fresh sample at a time.

    A sample fixes the step only along the directions that it sees. Along the others, a share
    `momentum` of the last step is continued (SPRING: Goldshlager, Abrahamsen and Lin, 2024). The
    damping falls with the residual, and is at most `damping` times a sample's mean leverage.
    """

    def __init__(self, module: nn.Module, damping: float, momentum: float) -> None:
        self.module, self.damping, self.momentum = module, damping, momentum
        self.layers = layers_of(module)
        self.initial = self.matrices()
        self.rest()

    def matrices(self) -> list[Tensor]:
        return [layer.matrix.detach().clone() for layer in self.layers]

    @torch.no_grad()
    def place(self, matrices: Sequence[Tensor]) -> None:
        for layer, matrix in zip(self.layers, matrices, strict=True):
            layer.matrix.copy_(matrix)

    def rest(self) -> None:
        self.velocity = [torch.zeros_like(layer.matrix) for layer in self.layers]

    @torch.no_grad()
    def step(
        self,
        outputs: Callable[[], Tensor],
        targets: Tensor,
        weights: Tensor,
        rate: float = 1.0,
        overshoot: Callable[[], Tensor] | None = None,
    ) -> None:
        """Take `rate` of a step on Σ weights·(targets − outputs())², all [N].

        `overshoot` is called after the full step, and says by what factor it was too long.
        """
        with torch.enable_grad(), recording(self.module) as calls:
            before = outputs()
            jacobian = Jacobian(self.module, calls, before)
        residuals, norms = (targets - before).to(weights), jacobian.square_norms()
        sound = (weights * residuals.square() * norms).isfinite()
        residuals, norms = torch.where(sound, residuals, 0.0), torch.where(sound, norms, 0.0)
        weights = torch.where(sound, weights, 0.0)
        weights = weights * restraint(weights * norms)
        weights = weights / (_total(weights) + 1e-30)
        usual = _total(weights * residuals.square()).sqrt()
        sizes = residuals.abs() * (weights * len(weights)).sqrt()
        weights = weights * (OUTLIER * usual / (sizes + 1e-30)).clamp(max=1)
        energy = _total(weights * residuals.square())
        leverage = _total(weights * norms) / (len(weights) * ranks.count())

        carried = [self.momentum * part for part in self.velocity]
        gradients = ranks.average(jacobian.pull(weights * (residuals - jacobian.push(carried))))
        damping = torch.minimum(energy, self.damping * leverage * TRUST.boldness**2) + 1e-30
        fresh = jacobian.solve(gradients, weights, damping, TRUST)
        step = [(old + new).nan_to_num(0, 0, 0) for old, new in zip(carried, fresh, strict=True)]
        origins = self.matrices()

        def move(share: float) -> None:
            self.place([origin + share * part for origin, part in zip(origins, step, strict=True)])

        for halvings in range(HALVINGS + 1):
            move(share := 0.5**halvings)
            left = residuals - (outputs() - before).to(weights)
            if _total(torch.where(weights > 0, weights * left.square(), 0.0)) <= energy:
                break
        if overshoot is not None:
            share /= max(1.0, float(ranks.average([overshoot()])[0]))
        move(share * rate)
        self.velocity = [share * part for part in step]


def _total(terms: Tensor) -> Tensor:
    return ranks.average([terms.sum()])[0]
