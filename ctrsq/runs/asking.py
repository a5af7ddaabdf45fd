"""Ask a stored policy about one state, with messages in the user's own terms."""

import math

import torch

from ctrsq.errors import CtrsqError
from ctrsq.models import Policy


def state_names(policy: Policy, holdings: list[str] | None) -> list[str]:
    size = len(policy.problem.x0)
    return ["wealth"] if holdings and size == 1 else policy.problem.schema.state_labels(size)


def action_at(policy: Policy, t: float, x: list[float], y: float = 0.0) -> list[float]:
    """A finite action, or an error."""
    action = policy.act(t, torch.tensor([x], dtype=torch.float64), y)[0].tolist()
    largest = max(map(abs, [*x, y]))
    if not all(map(math.isfinite, action)) or largest > torch.finfo(torch.float32).max:
        raise CtrsqError(
            f"The policy has no finite action there. The state, with a size of {largest:g}, lies "
            "too far outside what training covered."
        )
    return action
