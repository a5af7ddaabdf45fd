"""The Gauss-Newton matrix Σ w·ξξᵀ of a few parameters, from each sample's own gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vjp, vmap

from ctrsq.learning import ranks
from ctrsq.rollout import State

MAX_SAMPLES = 4096


def gauss_newton(
    module: nn.Module,
    output: Callable[[Any, Tensor], Tensor],
    states: State,
    actions: Tensor,
    weights: Tensor,
) -> Tensor:
    """For the number `output(module(state), action)`, over states [N], averaged across ranks."""
    stride = len(weights) // MAX_SAMPLES | 1  # odd, so that it visits every episode
    parameters = {name: parameter.detach() for name, parameter in module.named_parameters()}

    def gradient(state: State, action: Tensor) -> Tensor:
        def number(parameters: dict[str, Tensor]) -> Tensor:
            return output(functional_call(module, parameters, (state,)), action)

        result, pull_back = vjp(number, parameters)[:2]
        return torch.cat([part.flatten() for part in pull_back(torch.ones_like(result))[0].values()])

    some = slice(None, None, stride)
    rows = vmap(gradient)(states.at(some), actions[some]) * (stride * weights[some, None]).sqrt()
    size = rows.abs().max().double() + 1e-30
    rows = rows / size
    return ranks.average([(rows.T @ rows).double() * size**2])[0]
