"""The one update rule: steps of an optimiser on the orthogonality loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.learning.loss import orthogonality_loss
from ctrsq.learning.settings import Settings
from ctrsq.learning.soap import Soap
from ctrsq.rollout import State

OUTLIER = 0.9  # the quantile of |δ| in whose multiples it is cut off
FURTHEST = 200.0  # that a parameter may move; in the problem's units a sound one stays far below
FEW, FEW_FASTER = 100, 4.0  # so few parameters must each travel further, so they go faster


class LossTerms(NamedTuple):
    """What the loss takes, each [rows, N]."""

    outputs: Tensor  # J or q, with their graph
    delta: Tensor
    weights: Tensor


class Lesson(NamedTuple):
    """What an iteration measured for J or for q."""

    states: State  # [N]
    terms: Callable[[Tensor], LossTerms]  # at the states of an index, under the present parameters
    batches: Tensor  # [steps, batch], the index for each step
    clip: float  # so many times its usual size, δ is cut off


class Fitter:
    """Fits one module, with the user's optimiser or else with `Soap` at the given `rate`."""

    def __init__(self, name: str, module: nn.Module, rate: float, settings: Settings) -> None:
        self.name, self.test_weight = name, settings.test_weight
        self.parameters = [each for each in module.parameters() if each.requires_grad]
        self._first_largest = self._largest()
        count = sum(each.numel() for each in self.parameters)
        self.optimizer: Any = Soap(self.parameters, rate * (FEW_FASTER if count < FEW else 1))
        if settings.optimizer and self.parameters:
            self.optimizer = _users_optimizer(settings.optimizer, self.parameters)
        self.rates = [group["lr"] * settings.learning_rate for group in self.optimizer.param_groups]

    @property
    def blown_up(self) -> bool:
        return not self._largest() < self._first_largest + FURTHEST

    def _largest(self) -> float:
        return max((float(each.detach().abs().max()) for each in self.parameters), default=0.0)

    def fit(self, lesson: Lesson, share: float) -> None:
        """One step for each batch, at a falling rate whose mean is a `share` of the full one."""
        if not self.parameters:
            return
        with torch.no_grad():
            _, delta, weights = lesson.terms(lesson.batches[:2].flatten())
            sizes = delta.abs().masked_fill(weights == 0, torch.nan)
            limits = lesson.clip * sizes.nanquantile(OUTLIER, 1, keepdim=True).nan_to_num(torch.inf)
            tests = self.test_weight(lesson.states) if self.test_weight else None
        for step, index in enumerate(lesson.batches):
            fall = 2 - (2 * step + 1) / len(lesson.batches)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate * share * fall

            def closure(index: Tensor = index) -> Tensor:
                outputs, delta, weights = lesson.terms(index)
                delta = delta.clamp(-limits, limits)
                weights = weights if tests is None else weights * tests[index]
                return self._descend(outputs, delta, weights)

            self.optimizer.step(closure)

    @torch.enable_grad()
    def _descend(self, outputs: Tensor, delta: Tensor, weights: Tensor) -> Tensor:
        """Set the gradients, at a length of 1, so that a rate means the same in any units.

        Returns what the loss looks like near its solution, for an optimiser that asks.
        """
        pulls = (weights * delta).nan_to_num(0.0, 0.0, 0.0)
        size = pulls.abs().mean() + torch.finfo(pulls.dtype).tiny
        value, q = (outputs, None) if self.name == "value" else (None, outputs)
        loss = orthogonality_loss(value, q, pulls / size)
        gradients = ranks.average(
            torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        )
        norm = torch.stack([each.norm() for each in gradients]).norm()
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = (gradient / norm).nan_to_num_(0.0, 0.0, 0.0)
        return (pulls / size * delta).mean() / (2 * norm)


def _users_optimizer(make: Callable[..., Any], parameters: list[nn.Parameter]) -> Any:
    try:
        optimizer = make(parameters)
    except (TypeError, ValueError) as error:
        raise CtrsqError(f"trainer.optimizer failed on a list of parameters: {error}") from error
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise CtrsqError(
            f"trainer.optimizer must return a torch.optim.Optimizer, not {optimizer!r}."
        )
    return optimizer
