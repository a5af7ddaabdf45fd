"""Market data: calibration, backtests and allocations."""
