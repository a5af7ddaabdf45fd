"""Learning from a simulator that can replay a step under other noises and other actions."""

from ctrsq.learning.replay.source import Replayed

__all__ = ["Replayed"]
