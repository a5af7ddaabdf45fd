"""What a run is asked to do, and whether two requests are the same."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from ctrsq import checks
from ctrsq.envs import Env, Schema
from ctrsq.errors import CtrsqError
from ctrsq.learning import Learner, Settings
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.files.reading import LOG_OPTIONS, log_of
from ctrsq.logs.learner import LogLearner
from ctrsq.models import Model
from ctrsq.risk import RiskMeasure
from ctrsq.specs import Described

MAX_THREADS = 256
MAY_CHANGE = ("trainer.iterations", "trainer.checkpoint_every")  # when a run is resumed


@dataclass(frozen=True)
class Job:
    """The arguments of `ctrsq.train`. `config` is the command line's, as plain data."""

    env: Env
    risk: RiskMeasure
    model: Model | str = "auto"
    seed: int = 0
    device: torch.device | str = "auto"
    data: Any = None
    trainer: Settings = Settings()  # noqa: RUF009 (frozen)
    eval_paths: int | None = None
    threads: int = 1
    config: dict[str, Any] | None = None
    columns: Mapping[str, str | None] | None = None
    time_unit: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.trainer, Settings):
            raise CtrsqError(f"trainer must be a ctrsq.Settings, not {self.trainer!r}.")
        self._count("seed", least=0, most=2**32 - 1)
        self._count("threads", most=MAX_THREADS)
        if self.eval_paths is not None:
            self._count("eval_paths", most=checks.MAX_PATHS)

    def _count(self, name: str, **limits: int) -> None:
        object.__setattr__(self, name, checks.count(name, getattr(self, name), **limits))

    def read_log(self) -> TrajectoryLog | None:
        return log_of(self.env, self.data, **{key: getattr(self, key) for key in LOG_OPTIONS})

    def learner(self, log: TrajectoryLog | None) -> Learner:
        """A trainer's settings may name their own kind of learner, as `learner_class`."""
        device = choose_device(self.device)
        arguments = self.env, self.risk, self.model, self.seed, device, self.trainer
        kind = getattr(self.trainer, "learner_class", Learner)
        if log is None:
            return kind(*arguments)
        if kind is not Learner:
            raise CtrsqError("trainer=paper is on-policy. To learn from data, use trainer=default.")
        return LogLearner(*arguments, log=log)

    def describe(self, learner: Learner, log: TrajectoryLog | None) -> dict[str, Any]:
        """All that decides the result, as plain data under the config's key names."""
        return {
            **_keys("env", self.env),
            **_keys("oce", self.risk),
            **_keys("model", learner.model),
            "trainer": type(self.trainer).__name__,
            **{f"trainer.{key}": _plain(value) for key, value in asdict(self.trainer).items()},
            "seed": self.seed,
            "device": learner.like.device.type,
            "data": _digest(log),
            "eval_paths": self.eval_paths,
            "threads": self.threads,
        }


def choose_device(device: torch.device | str) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(device).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise CtrsqError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")
    found = torch.cuda.device_count()
    if kind == "cuda" and int(index or 0) >= found:
        raise CtrsqError(
            f"device={device}, but PyTorch finds {f'{found} GPU(s)' if found else 'no GPU'}. "
            "Use device=cpu or device=auto."
        )
    return torch.device(f"cuda:{int(index)}" if kind == "cuda" and index else kind)


def refuse_changes(before: dict[str, Any], now: dict[str, Any]) -> None:
    """Name what differs between two descriptions. A key that only one of them has is let pass."""
    changed = [
        key for key in now if before.get(key, now[key]) != now[key] and key not in MAY_CHANGE
    ]
    named = [
        f"{key} was {_brief(before[key])} and is now {_brief(now[key])}"
        for key in changed
        if key.rpartition(".")[0] not in changed
    ]
    if named:
        raise CtrsqError(
            f"A resumed run keeps its settings, but {'; '.join(named)}. "
            f"Only {' and '.join(MAY_CHANGE)} may change."
        )


def _keys(group: str, thing: Described) -> dict[str, Any]:
    """A user's class need not give its arguments: its plain attributes then stand for them."""
    spec = thing.spec()
    arguments = spec["arguments"]
    if arguments is None:
        arguments = {key: value for key, value in vars(thing).items() if key[0] != "_"}
    kind = spec["kind"].rpartition(".")[2]
    return {group: kind} | {f"{group}.{key}": _plain(value) for key, value in arguments.items()}


def _plain(value: Any) -> Any:
    """`value` as JSON would hold it, with anything large reduced to a digest."""

    def simplify(item: Any) -> Any:
        if isinstance(item, Described | Schema):
            return repr(item)
        return item.tolist() if hasattr(item, "tolist") else type(item).__name__

    try:
        text = json.dumps(value, default=simplify)
    except (TypeError, ValueError):  # keys that are not text, or a container that holds itself
        return type(value).__name__
    if len(text) > 2000:
        return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return json.loads(text, parse_constant=str)  # NaN would differ from itself


def _digest(log: TrajectoryLog | None) -> str | None:
    if log is None:
        return None
    digest = hashlib.sha256()
    for array in (log.starts, log.t, log.x, log.a, log.reward):
        if array is not None:
            digest.update(array.tobytes())
    return f"a log of {len(log.starts) - 1} episodes, sha256:{digest.hexdigest()[:16]}"


def _brief(value: Any) -> str:
    text = "null" if value is None else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
