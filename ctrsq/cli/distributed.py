"""Joining the other processes of a torchrun job."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from ctrsq.runs.job import choose_device

PATIENCE = timedelta(minutes=10)  # with a rank that neither answers nor drops its connection


@contextmanager
def process_group(device: str) -> Iterator[None]:
    """Alone, nothing happens. A lost rank raises `ConnectionError` in the others."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or "RANK" not in os.environ:
        yield
        return
    backend = _take_device(choose_device(device))
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Python's cannot run during the wait
    dist.init_process_group(backend, timeout=PATIENCE)
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, dist.DistError) and "gloo" not in str(error):
            raise
        raise ConnectionError(
            "Another process of this job has died or stopped answering. To carry on from the last "
            "checkpoint, repeat the command with resume=RUN, where RUN is the run folder."
        ) from error
    finally:
        dist.destroy_process_group()


def _take_device(device: torch.device) -> str:
    """Spread this machine's processes over its GPUs, and name the backend that suits them.

    NCCL refuses two processes on one GPU, where gloo serves.
    """
    if device.type != "cuda":
        return "gloo"
    gpus = range(torch.cuda.device_count()) if device.index is None else [device.index]
    place = int(os.environ.get("LOCAL_RANK", "0"))
    torch.cuda.set_device(gpus[place % len(gpus)])
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", place + 1)) > len(gpus)
    return "gloo" if sharing else "cpu:gloo,cuda:nccl"
