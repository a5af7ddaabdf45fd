"""What a user may change about training. Nothing here needs to be changed."""

from dataclasses import dataclass

from ctrsq import checks

MAX_PATHS = 4096
MAX_ITERATIONS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each None is chosen for the model and the problem."""

    iterations: int | None = None  # None: until the estimates have settled and been averaged
    paths: int | None = None  # episodes in an update, over all processes
    learning_rate: float = 1.0  # the share of a Newton step
    increments: str = "mirrored"  # or observed, where a step cannot be replayed
    exploration: float = 1.0  # a factor on how far exploratory actions stray
    entropy: float = 0.0  # τ; above 0, the soft normalisation replaces the hard one
    dtype: str = "auto"  # float32, float64, or auto: float64 where float32 would lose the steps
    checkpoint_every: int = 10  # iterations

    def __post_init__(self) -> None:
        for name, most in (
            ("iterations", MAX_ITERATIONS),
            ("paths", MAX_PATHS),
            ("checkpoint_every", MAX_ITERATIONS),
        ):
            if getattr(self, name) is not None or name == "checkpoint_every":
                whole = checks.count(f"trainer.{name}", getattr(self, name), most=most)
                object.__setattr__(self, name, whole)
        checks.number("trainer.learning_rate", self.learning_rate, above=0)
        checks.number("trainer.exploration", self.exploration, above=0)
        checks.number("trainer.entropy", self.entropy, least=0)
        checks.choice("trainer.increments", self.increments, ["mirrored", "observed"])
        checks.choice("trainer.dtype", self.dtype, ["auto", "float32", "float64"])
