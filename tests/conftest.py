import pytest
import torch
from stand_in_gpu import stand_in_gpus

from ctrsq.reports import run_page

torch.set_num_threads(1)


@pytest.fixture
def gpu():
    """For the length of a test, PyTorch finds one GPU, which keeps CUDA's rules on mixing."""
    with stand_in_gpus():
        yield


@pytest.fixture
def no_reports(monkeypatch):
    """Plots and TensorBoard's events take most of a short run's time."""
    for module in ("ctrsq.api", "ctrsq.cli.commands.train"):
        monkeypatch.setattr(f"{module}.file_reports", lambda folder: [])


@pytest.fixture(scope="module")
def short_reports():
    """A module's runs still write every file, but with no plots and a smaller martingale test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_page, "SECTIONS", run_page.SECTIONS[:1])
        patch.setattr("ctrsq.evaluation.martingale.STEPS", 20_000)
        patch.setattr("ctrsq.evaluation.martingale.REPLAYS", 20_000)
        yield
