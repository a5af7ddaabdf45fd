"""What a user may change about training. Nothing here needs to be changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ctrsq import checks
from ctrsq.errors import CtrsqError

MAX_PATHS = 4096
MAX_ITERATIONS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of the default trainer. No problem should need them changed.

    Args:
        iterations: How long to train. None trains until more would gain little.
        paths: The paths that an iteration learns from, over all processes. None chooses.
        learning_rate: A factor on the optimiser's rate.
        increments: "mirrored" replays each step with opposite noises. "observed" takes steps as
            they fell, for a simulator that cannot replay them. With a log, "mirrored" replays
            transitions that are fitted to it, and "observed" takes its steps directly.
        exploration: A factor on how far exploratory actions stray from the policy.
        entropy: The temperature τ. Above 0, the objective includes the policy's entropy.
        dtype: "float32", "float64", or "auto", which takes float64 where float32 would lose the
            steps to rounding.
        checkpoint_every: The iterations between checkpoints.
        retries: How often an open-ended run may train again, if its gap estimate is large. Each
            retry has twice the paths of the first attempt, unless `paths` is set.
        optimizer: A function from a list of parameters to a `torch.optim.Optimizer`. It is called
            once for J and once for q. Gradients reach it at a length of 1, and its rate falls to 0
            in each cycle of training. None takes SOAP.
        test_weight: A function from a batch of `State`s `[B]` to positive factors `[B]` on both
            test functions, which moves the networks' accuracy to where the factors are large.

    Examples:
        Pass it to `train` as `trainer`.

        >>> Settings(iterations=200, paths=512).paths
        512
    """

    iterations: int | None = None
    paths: int | None = None
    learning_rate: float = 1.0
    increments: str = "mirrored"
    exploration: float = 1.0
    entropy: float = 0.0
    dtype: str = "auto"
    checkpoint_every: int = 10
    retries: int = 1
    optimizer: Callable[..., Any] | None = None
    test_weight: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name, most in (
            ("iterations", MAX_ITERATIONS),
            ("paths", MAX_PATHS),
            ("checkpoint_every", MAX_ITERATIONS),
        ):
            if getattr(self, name) is not None or name == "checkpoint_every":
                whole = checks.count(f"trainer.{name}", getattr(self, name), most=most)
                object.__setattr__(self, name, whole)
        retries = checks.count("trainer.retries", self.retries, least=0, most=100)
        object.__setattr__(self, "retries", retries)
        for name in ("optimizer", "test_weight"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise CtrsqError(
                    f"trainer.{name} must be a function, not {getattr(self, name)!r}. In a config, "
                    "give it a _target_ and _partial_: true."
                )
        checks.number("trainer.learning_rate", self.learning_rate, above=0)
        checks.number("trainer.exploration", self.exploration, above=0)
        checks.number("trainer.entropy", self.entropy, least=0)
        checks.choice("trainer.increments", self.increments, ["mirrored", "observed"])
        checks.choice("trainer.dtype", self.dtype, ["auto", "float32", "float64"])
