"""What a user is told when training leaves the range of numbers."""

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning.settings import Settings


class Diverged(CtrsqError):
    """Training has left the range of numbers, and cannot go on."""


def diverged(env: Env, settings: Settings, iteration: int, symptom: str) -> Diverged:
    """The error for a run that has made `iteration` iterations, with its likeliest cure."""
    if settings.learning_rate > 1 or settings.optimizer:
        cure = "Lower trainer.learning_rate."
    elif not env.actions.bounded:
        cure = (
            "Large actions may make the steps unstable, or the optimum may be infinite: "
            "limit the actions, raise env.steps, or change the risk aversion."
        )
    else:
        cure = (
            "The actions are limited, so the likely cause is a state that escapes, or a reward "
            "that is not finite in states near the usual ones. Raise env.steps, lower "
            "trainer.exploration, or make the env's methods finite for every state."
        )
    return Diverged(f"Training diverged in iteration {iteration + 1}: {symptom}. {cure}")
