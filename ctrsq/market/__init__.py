"""Market data: price files, calibration and backtests."""
