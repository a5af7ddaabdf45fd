"""Agreement between the processes of a torch.distributed job. Alone, nothing happens."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def count() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if count() > 1 else 0


def average(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Each tensor's mean over the ranks, in one exchange."""
    if count() == 1:
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    dist.all_reduce(flat)
    parts = (flat / count()).split([tensor.numel() for tensor in tensors])
    return [
        part.view_as(tensor).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)
    ]


def gather(item: Any) -> list[Any]:
    """Every rank's item, in order of rank."""
    if count() == 1:
        return [item]
    items = [None] * count()
    dist.all_gather_object(items, item)
    return items
