"""ctrsq's own learner, with its default settings."""

from collections.abc import Iterator

from ctrsq.benchmarks.solvers import Snapshot, Task
from ctrsq.learning import Learner


def ctrsq(task: Task) -> Iterator[Snapshot]:
    learner = Learner(task.env, task.risk, model="mlp", seed=task.seed, device=task.device)
    while not learner.done:
        learner.step()
        yield learner.policy
