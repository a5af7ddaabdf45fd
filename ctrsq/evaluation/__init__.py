"""Scores on fresh paths, reference solutions and baselines. The learner sees none of them."""
