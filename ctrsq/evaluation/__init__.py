"""A policy's scores on fresh paths, its gap and the martingale test."""
