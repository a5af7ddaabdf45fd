"""`LogLearner` holds out its own episodes."""

from ctrsq.logs.file import Log


def training_part(log: Log) -> Log:
    return log
