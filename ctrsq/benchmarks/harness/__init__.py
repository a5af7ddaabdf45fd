"""What the benchmarks share: their processes, clocks, optima and tables."""
