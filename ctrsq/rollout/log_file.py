"""The released path of the names in `ctrsq.logs.file`."""

from ctrsq.logs.file import FORMAT_VERSION, Log, read_log, write_log

__all__ = ["FORMAT_VERSION", "Log", "read_log", "write_log"]
