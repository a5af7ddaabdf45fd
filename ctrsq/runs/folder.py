"""The files of a run, and the claim that keeps other runs away from them."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ctrsq import storage
from ctrsq.errors import CtrsqError, warn

CHECKPOINT = "checkpoint.pt"
CONFIG = "config.yaml"
POLICY = "policy.pt"
EVENTS = "tensorboard"
REPORT = "report.html"
SUMMARY = "summary.json"
EXPORT = "policy.onnx"
SWEEP = "multirun.yaml"
RESULTS = (SUMMARY, REPORT, POLICY)  # they describe a complete run
_TRACES = (CHECKPOINT, CONFIG, EVENTS, *RESULTS, ".hydra", SWEEP, "backtest.pt")
_LOCK = ".lock"


def traces(folder: Path) -> list[str]:
    """What shows that a run has used the folder."""
    return [name for name in _TRACES if os.path.lexists(folder / name)]


def refuse_used(folder: Path) -> None:
    """A new run never overwrites an old one."""
    if found := traces(folder):
        cure = f", or carry that run on with resume={folder}" if found[0] == CHECKPOINT else ""
        raise CtrsqError(
            f"{folder} already holds {found[0]}, and a new run never overwrites an old one. "
            f"Choose another folder{cure}."
        )


@contextmanager
def claim(folder: Path, *, new: bool) -> Iterator[None]:
    """Make the folder and hold it for this process. The system frees it if the process dies."""
    if new:
        refuse_used(folder)
    elif not folder.is_dir():
        raise CtrsqError(f"There is no run folder at {folder}, so no checkpoint to resume from.")
    with ExitStack() as stack:
        lock = FileLock(folder / _LOCK, timeout=0)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock)
        except Timeout:
            raise CtrsqError(f"{folder} is in use by another process.") from None
        except OSError as error:
            raise CtrsqError(f"The run folder {folder} cannot be written: {error}") from error
        if new:
            refuse_used(folder)  # another run may have come and gone meanwhile
        elif (folder / POLICY).exists():
            _mend_policy(folder)
        try:
            yield
        finally:
            with suppress(OSError):
                if [path.name for path in folder.iterdir()] == [_LOCK]:  # nothing was written
                    lock.release()  # Windows does not delete a file that is open
                    (folder / _LOCK).unlink()


def _mend_policy(folder: Path) -> None:
    try:
        storage.read(folder / POLICY, "policy")
    except CtrsqError as error:
        storage.save(folder / POLICY, "policy", read_checkpoint(folder)["policy_file"])
        warn(f"{error} It was written again from the checkpoint.")


@contextmanager
def provisional(folder: Path) -> Iterator[None]:
    """Afterwards, remove the folder and those above it if they are new and have stayed empty."""
    absent = [path.absolute() for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        yield
    finally:
        for path in absent:
            with suppress(OSError):
                path.rmdir()


def locate(run: str | os.PathLike[str]) -> Path:
    """The run folder, given itself or a .pt file in it."""
    path = Path(run).expanduser()
    return path.parent if path.name in (CHECKPOINT, POLICY) else path


def read_checkpoint(folder: Path) -> dict[str, Any]:
    return storage.read(folder / CHECKPOINT, "checkpoint")


def read_policy_file(run: str | os.PathLike[str]) -> dict[str, Any]:
    """`policy` (for `Policy.from_data`), `value` (J's state_dict), and the `env` and `risk` specs.

    `run` is a run folder or a policy file. An unfinished run gives its checkpoint's, and a warning.
    """
    path = Path(run).expanduser()
    if path.is_file() and path.name != CHECKPOINT:
        return storage.read(path, "policy")
    folder = locate(path)
    if not folder.is_dir():
        raise CtrsqError(f"There is no run folder at {folder}.")
    if (folder / POLICY).exists() or not (folder / CHECKPOINT).exists():
        return storage.read(folder / POLICY, "policy")
    checkpoint = read_checkpoint(folder)
    warn(f"{folder} is unfinished. This is its policy after {checkpoint['iteration']} iterations.")
    return checkpoint["policy_file"]


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON, with the format version. NaN and infinity become null."""
    plain = strict({"format_version": storage.FORMAT_VERSION} | content)
    storage.write_text(path, json.dumps(plain, indent=2) + "\n")


def strict(content: Any) -> Any:
    return json.loads(json.dumps(content), parse_constant=lambda _: None)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None unless the run is complete."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) else None
