"""The continuous-time solution of unlimited mean-variance, in the paper's parameters.

The paper treats two independent assets. For n holdings, write wealth's return as the last
holding's plus a·(the others' excess returns), with mean `edge` and covariance `sv`. Then `a0` is
the mix of least variance and `a1` = sv⁻¹·edge. Limits and contributions play no part.
"""

import torch
from torch import Tensor

from ctrsq.envs import Portfolio


def structured_parameters(env: Portfolio) -> dict[str, Tensor]:
    """The structured model's optimal parameters: a0 and a1 [n − 1], sv [n − 1, n − 1], scalars."""
    returns, loadings = env.returns.value, env.loadings.value
    edge, exposure = returns[:-1] - returns[-1], loadings[:-1] - loadings[-1]
    sv = exposure @ exposure.T
    a0 = -torch.linalg.solve(sv, exposure @ loadings[-1])
    a1 = torch.linalg.solve(sv, edge)
    p_x = returns[-1] + a0 @ edge
    p_xx = (loadings[-1] + a0 @ exposure).square().sum() / 2
    p_nl = a1 @ edge / 2
    return {
        "P_x": p_x,
        "P_xx": p_xx,
        "P_nl": p_nl,
        "a0": a0,
        "a1": a1,
        "sv": sv,
        "c1e": p_x - 2 * p_nl,
        "c2e": 2 * (p_x + p_xx - p_nl),
    }
