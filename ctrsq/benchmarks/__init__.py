"""Timed comparisons with other solvers, and of ctrsq with itself at other sizes."""
