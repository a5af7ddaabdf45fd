"""The public path to the reader of logs, which lives in `ctrsq.logs.files`."""

from ctrsq.logs.files.format import LOG_FORMAT as FORMAT_VERSION
from ctrsq.logs.files.format import TrajectoryLog as Log
from ctrsq.logs.files.format import read_log, write_log

__all__ = ["FORMAT_VERSION", "Log", "read_log", "write_log"]
