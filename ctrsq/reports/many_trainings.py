"""One progress bar over many trainings."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from time import monotonic

from ctrsq.reports.terminal import progress_bar, say
from ctrsq.runs.contest import Progress


@contextmanager
def trainings_bar(name: str) -> Iterator[Progress]:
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
