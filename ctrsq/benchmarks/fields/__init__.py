"""Textbook problems of many fields, with exact optima.

The groups "classics" and "known" are for developing a learner. The group "unseen" is for judging it
once, so whoever works on the learner should not read that file.
"""

from dataclasses import replace

import torch

from ctrsq.benchmarks.fields import classics, known, unseen
from ctrsq.benchmarks.fields.problem import Act
from ctrsq.benchmarks.fields.scoring import behind, block_scores

GROUPS = {"classics": classics.PROBLEMS, "known": known.PROBLEMS, "unseen": unseen.PROBLEMS}
PROBLEMS = {
    name: replace(problem, name=name, group=group)
    for group, problems in GROUPS.items()
    for name, problem in problems.items()
}


def shortfall(name: str, act: Act) -> tuple[float, float]:
    """How far `act(t, x, y)` is below the optimum as a share of the gain, and the standard error.

    Both are infinite if an outcome is not finite.
    """
    problem = PROBLEMS[name]
    best = torch.tensor(problem.stored["blocks"], dtype=torch.float64)
    return behind(best, block_scores(problem, act), problem.optimum - problem.constant)
