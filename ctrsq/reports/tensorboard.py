"""TensorBoard's events, laid out as a dashboard."""

import re
import shutil
from pathlib import Path
from typing import Any

from ctrsq.evaluation.scoring import Score
from ctrsq.runs.events import Listener, Row, Run
from ctrsq.runs.monitor import true_parameters
from ctrsq.storage import Summary, writing

_TAGS = {
    "objective": "objective/learned",
    "value": "objective/value_estimate",
    "gap": "objective/gap",
    "budget": "budget/learned",
    "residual_mean": "martingale/residual_mean",
    "residual_rms": "martingale/residual_rms",
    "q_residual_rms": "martingale/q_residual_rms",
    "episodes_per_second": "throughput/episodes_per_second",
    "episodes": "throughput/episodes",
    "seconds": "throughput/train_seconds",
}
_GAPS = ("gap", "gap_estimate", "gap_estimate_se")
_FINAL = ("objective", *_GAPS, "mean", "std", "value", "budget", "train_seconds", "converged")


class Dashboard(Listener):
    """A resume writes the events afresh from the checkpoint's history, so no step shows twice."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.writer: Any = None
        self.truths: dict[str, float] = {}

    def started(self, run: Run) -> None:
        from torch.utils.tensorboard import SummaryWriter

        shutil.rmtree(self.folder, ignore_errors=True)
        self.truths = _truths(run)
        with writing(self.folder):
            self.writer = SummaryWriter(str(self.folder.absolute()), flush_secs=5)
            self.writer.add_custom_scalars(_layout(run))
        for row in run.history:
            self.stepped(run, row)

    def stepped(self, run: Run, row: Row) -> None:
        scalars = {_tag(name): value for name, value in row.items() if name != "iteration"}
        with writing(self.folder):
            for tag, value in (scalars | self.truths).items():
                self.writer.add_scalar(tag, value, row["iteration"])

    def scored(self, run: Run, scores: dict[str, Score], summary: Summary) -> None:
        """Unlike `add_hparams`, this writes no schema, as one run's would be taken for all."""
        from torch.utils.tensorboard.summary import hparams as summaries

        hparams = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in run.description.items()
        }
        final = {f"final/{key}": float(summary[key]) for key in _FINAL if summary[key] is not None}
        _schema, *session = summaries(hparams, final)
        with writing(self.folder):
            for each in session:
                self.writer.file_writer.add_summary(each, summary["iterations"])
            for tag, value in final.items():
                self.writer.add_scalar(tag, value, summary["iterations"])
            self.writer.flush()

    def close(self) -> None:
        if self.writer is not None:
            with writing(self.folder):
                self.writer.close()


def _tag(name: str) -> str:
    if name.startswith("parameters/"):
        return f"{name}/learned"
    return _TAGS.get(name, f"training/{name}")


def _truths(run: Run) -> dict[str, float]:
    """Level lines to draw beside what is learned. A log's system need not be the env's."""
    truths = {f"parameters/{name}/true": value for name, value in true_parameters(run).items()}
    if run.log is None and run.reference is not None:
        truths["objective/optimum"] = run.reference.value
        if run.job.risk.has_budget and not run.job.risk.memoryless:
            truths["budget/optimum"] = run.reference.budget
    return truths


def _layout(run: Run) -> dict[str, dict[str, list[Any]]]:
    def chart(pattern: str) -> list[Any]:
        return ["Multiline", [pattern]]

    names = [name for name in run.history[0] if name.startswith("parameters/")]
    layout = {
        "Result": {
            "objective": chart("objective/(learned|value_estimate|optimum)"),
            "gap": chart("objective/gap"),
            "budget": chart("budget/.*"),
        },
        "Martingale residuals": {
            "mean": chart("martingale/residual_mean"),
            "root mean square": chart("martingale/.*_rms"),
        },
        "Parameters": {name.partition("/")[2]: chart(f"{re.escape(name)}/.*") for name in names},
        "Throughput": {"episodes a second": chart("throughput/episodes_per_second")},
    }
    return {section: charts for section, charts in layout.items() if charts}
