"""The transitions and the logging policy, as regressions on a log."""
