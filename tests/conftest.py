import gc

import pytest
import torch
from hydra.core.config_store import ConfigStore
from stand_in_gpu import stand_in_gpus

from ctrsq.evaluation.gap_estimate import estimate_gap
from ctrsq.reports import run_page

torch.set_num_threads(1)
# Hydra copies its whole store for every lookup, although the store only hands out copies.
ConfigStore.__deepcopy__ = lambda store, memo: store


def pytest_runtest_teardown():
    """Without this, the collector would walk every imported library over and over."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def gpu():
    """For the length of a test, PyTorch finds one GPU, which keeps CUDA's rules on mixing."""
    with stand_in_gpus():
        yield


@pytest.fixture
def no_reports(monkeypatch):
    """Plots and TensorBoard's events take most of a short run's time."""
    for module in ("ctrsq.cli.commands.train", "ctrsq.api"):  # the first imports from the second
        monkeypatch.setattr(f"{module}.file_reports", lambda folder: [])


def estimate_gap_briefly(*arguments, **options):
    return estimate_gap(*arguments, **options | {"work": 20_000})


@pytest.fixture(scope="module")
def quick_scoring():
    """A module's runs are scored and checked on small samples. The tests of those use full ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctrsq.evaluation.martingale.STEPS", 4000)
        patch.setattr("ctrsq.evaluation.martingale.REPLAYS", 4000)
        patch.setattr("ctrsq.evaluation.gap_estimate.REPEATS", 2)
        patch.setattr("ctrsq.evaluation.gap_estimate.MOST_DISTANCES", 3)
        patch.setattr("ctrsq.runs.monitor.PATHS", 256)
        patch.setattr("ctrsq.references.grid._POINTS", 81)
        patch.setattr("ctrsq.runs.summary.estimate_gap", estimate_gap_briefly)
        patch.setattr("ctrsq.runs.summary.MOST_DEFAULT_PATHS", 2048)
        patch.setattr("ctrsq.references.best_constant._PATHS", 256)
        yield


@pytest.fixture(scope="module")
def short_reports(quick_scoring):
    """A module's runs still write every file, but with no plots."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_page, "SECTIONS", run_page.SECTIONS[:1])
        yield
