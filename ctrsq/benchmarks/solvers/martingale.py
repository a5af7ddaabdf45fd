"""ctrsq's own learner, with its default settings."""

from collections.abc import Iterator

from ctrsq.benchmarks.solvers import Entry, Snapshot
from ctrsq.envs import Portfolio
from ctrsq.learning import Learner


def ctrsq(task: Entry) -> Iterator[Snapshot]:
    model = "mlp" if isinstance(task.env, Portfolio) else "auto"  # never the paper's closed form
    learner = Learner(task.env, task.risk, model=model, seed=task.seed, device=task.device)
    while not learner.done:
        learner.step()
        yield learner.policy
