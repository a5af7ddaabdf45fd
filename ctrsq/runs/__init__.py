"""A run from start to end: the loop, its folder and checkpoints, and the summary."""
