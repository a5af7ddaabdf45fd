"""Progress bars on stderr, and results on stdout. User text is never read as markup."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from time import monotonic

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ctrsq.reports import wording
from ctrsq.reports.text import printable
from ctrsq.runs.events import Listener, Row, Run
from ctrsq.runs.trained import OnProgress
from ctrsq.storage import Summary


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, style: str | None = None, *, stderr: bool = False) -> None:
    """Print without inserting line breaks, so that paths can be copied."""
    output = console(stderr=stderr)
    output.print(printable(text, output.file), style=style, soft_wrap=True)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """The first `labels` columns are set left, and the figures right."""
    output, table = console(), Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        heading = printable(column, output.file)
        table.add_column(heading, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*(printable(cell, output.file) for cell in row))
    if not output.is_terminal:
        output.width = 240
    output.print(table)


def progress_bar() -> progress.Progress:
    """A bar in the house style, to use as a context manager. Its tasks need a `note` field."""
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=console(stderr=True),
        refresh_per_second=5,
    )


class TrainingBar(Listener):
    """Where stderr is not a terminal, a line takes the bar's place every tenth of the way."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.bar = folder, progress_bar()
        self.task = self.bar.add_task("Training", note="")

    def started(self, run: Run) -> None:
        learner = run.learner
        chosen = " (chosen by model=auto)" if run.job.model == "auto" else ""
        begins = f"Resuming at iteration {learner.iteration}" if learner.iteration else "Training"
        model = f"the {learner.model.name} model{chosen} on {learner.like.device}"
        say(f"{begins} with {model}, in {self.folder}", stderr=True)
        self.bar.update(self.task, completed=learner.iteration, total=learner.last_iteration)
        if self.bar.console.is_terminal:
            self.bar.start()

    def stepped(self, run: Run, row: Row) -> None:
        done, total = run.learner.iteration, run.learner.last_iteration
        note = f"value {wording.number(row['value'])}"
        self.bar.update(self.task, completed=done, total=total, note=note)
        if not self.bar.console.is_terminal and done % max(10, total // 10) == 0:
            say(f"Iteration {done}/{total}: {note}", stderr=True)

    def trained(self, run: Run) -> None:
        self.close()
        say("Scoring the policy", stderr=True)

    def retrying(self, run: Run) -> None:
        attempt = f"attempt {run.learner.schedule.attempt} of {run.job.trainer.retries + 1}"
        say(f"The gap estimate is large, so training goes on: {attempt}", stderr=True)
        if self.bar.console.is_terminal:
            self.bar.start()

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()


def print_summary(summary: Summary, folder: Path) -> None:
    say(f"\n{wording.headline(summary)}", "bold")
    figures = wording.simulated(summary)
    if figures["policies"]:
        if figures is not summary:
            say(wording.MODEL_ONLY)
        print_table(wording.SCORE_COLUMNS, wording.score_rows(figures))
    for note in wording.score_notes(figures) + wording.training_notes(summary):
        say(note)
    say(wording.verdict(summary), "bold green" if summary["converged"] else "bold red")
    for doubt in summary["doubts"]:
        say(f"  {doubt}")
    say(f"Run folder: {folder}")


@contextmanager
def trainings_bar(name: str) -> Iterator[OnProgress]:
    """Where stderr is not a terminal, a line for each finished training takes the bar's place."""
    bar = progress_bar()
    task = bar.add_task(name, total=None, note="")
    first: tuple[float, float] | None = None  # when training began, and how much was done by then

    def advance(done: float, total: int) -> None:
        nonlocal first
        note, whole = "", float(done).is_integer()
        if first is None and not whole:
            first = monotonic(), done
        elif first and first[1] < done < total:
            left = (monotonic() - first[0]) / (done - first[1]) * (total - done)
            note = f"about {left:.0f} s left" if left < 100 else f"about {left / 60:.0f} min left"
        bar.update(task, completed=done, total=total, note=note)
        if whole and not bar.console.is_terminal:
            say(f"{name} {done:.0f}/{total}{note and ', '}{note}", stderr=True)

    with bar if bar.console.is_terminal else nullcontext():
        yield advance
