"""Benchmarks of the gap to a known optimum."""
