import pytest
import torch
from stand_in_gpu import stand_in_gpus

torch.set_num_threads(1)


@pytest.fixture
def gpu():
    """For the length of a test, PyTorch finds one GPU, which keeps CUDA's rules on mixing."""
    with stand_in_gpus():
        yield
