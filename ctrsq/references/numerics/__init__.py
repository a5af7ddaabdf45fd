"""Grids, splines and maximisers, from which the reference solutions are built."""
