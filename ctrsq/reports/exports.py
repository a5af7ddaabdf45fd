"""An export that lies in a run folder must not outlive the policy that it was made from."""

from pathlib import Path

from ctrsq.errors import warn
from ctrsq.runs.events import Listener, Run
from ctrsq.runs.folder import CHECKPOINT, EXPORT


class StaleExport(Listener):
    """Removes policy.onnx when training goes on, and again if it was exported along the way."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / EXPORT
        self.of_another_run = self.path.exists() and not (folder / CHECKPOINT).exists()

    def started(self, run: Run) -> None:
        if self.path.is_file() and not self.of_another_run:
            self.path.unlink()
            warn(f"{self.path} held an earlier policy, and is removed. Export again at the end.")

    trained = started
