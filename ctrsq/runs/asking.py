"""Ask a stored policy about one state, with messages in the user's own terms."""

import math
import re
import warnings

import torch

from ctrsq.errors import CtrsqError, warn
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


def warn_if_uncovered(
    policy: Policy, names: list[str], t: float, x: list[float], y: float = 0.0
) -> None:
    with warnings.catch_warnings(record=True, action="always") as heard:
        policy.warn_if_uncovered(t, [x], y)
    for each in heard:
        warn(re.sub(r"x\[(\d+)\]", lambda found: names[int(found[1])], str(each.message)))
