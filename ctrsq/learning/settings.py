"""What a user may change about training. Nothing here needs to be changed."""

from dataclasses import asdict, dataclass, replace

from ctrsq import checks
from ctrsq.models.base import Recipe

MAX_PATHS = 16_384
MAX_ITERATIONS = 10_000_000


@dataclass(frozen=True)
class Settings:
    """Each None is filled in by the model's own recipe."""

    iterations: int | None = None
    paths: int | None = None
    learning_rate: float | None = None
    increments: str = "mirrored"
    exploration: float | None = None
    entropy: float = 0.0
    dtype: str = "float32"
    checkpoint_every: int = 10

    def recipe(self, default: Recipe) -> Recipe:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return replace(default, **{key: given[key] for key in asdict(default) if key in given})
