"""Benchmarks of time and memory, among them the race against other solvers."""
