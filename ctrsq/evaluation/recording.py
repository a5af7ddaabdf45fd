"""The earlier path of `ctrsq.logs.recording`."""

from ctrsq.logs.recording import simulate_log

__all__ = ["simulate_log"]
