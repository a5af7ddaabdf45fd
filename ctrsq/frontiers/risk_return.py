"""Risk against return as risk aversion varies, for the policy and for the best constant action."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn
from ctrsq.evaluation.scoring import Score, default_paths
from ctrsq.risk import CVaR, Log, Power, RiskMeasure
from ctrsq.runs.job import Job
from ctrsq.runs.trained import OnProgress, Trained, train_and_score

TAIL = 0.1  # of the outcomes whose mean is given at every point
MOST_PATHS = 20_000  # all of which a score keeps, for that mean
MULTIPLES = (0.5, 1, 2, 4, 8, 16)  # of the measure's own alpha or gamma
SHARES = {"weight": (0.1, 0.2, 0.35, 0.5, 0.75, 1.0), "tail": (0.5, 0.35, 0.2, 0.1, 0.05)}


@dataclass(frozen=True)
class Frontier:
    """A training for each value of the `parameter`, all scored on the same paths."""

    risk: RiskMeasure
    parameter: str
    points: dict[float, Trained]
    failures: dict[float, str]
    components: list[str]  # the names of the action's

    def rows(self) -> list[dict[str, Any]]:
        """Two for each point, as plain data."""
        rows = []
        for value, trained in self.points.items():
            problem = trained.policy.problem
            first = trained.policy.act(0.0, torch.tensor([problem.x0], dtype=torch.float64))[0]
            lead, lead_se = trained.learned.minus(trained.fixed)
            learned = {"lead": lead, "lead_se": lead_se, "doubt": trained.doubt}
            for strategy, score, action, more in (
                ("policy", trained.learned, first, learned),
                ("constant", trained.fixed, trained.action, dict.fromkeys(learned)),
            ):
                head = {self.parameter: value, "strategy": strategy}
                rows.append(head | _figures(score) | more | {"first_action": action.tolist()})
        return rows


def trace_frontier(
    job: Job, values: Sequence[float] | None = None, progress: OnProgress = lambda done, total: None
) -> Frontier:
    """Over the measure's own aversion to risk."""
    parameter, measures = _measures(Power(1.0) if type(job.risk) is Log else job.risk, values)
    jobs = {value: replace(job, risk=measure) for value, measure in measures.items()}
    return train_each(parameter, jobs, progress)


def train_each(parameter: str, jobs: dict[float, Job], progress: OnProgress) -> Frontier:
    """A value at which training fails is reported and left out, unless all do."""
    points, failures = {}, {}
    for done, (value, job) in enumerate(jobs.items()):

        def advance(share: float, done: int = done) -> None:
            progress(done + share, len(jobs))

        paths = min(MOST_PATHS, 2 * default_paths(job.env))
        try:
            points[value] = train_and_score(replace(job, eval_paths=paths), advance)
        except CtrsqError as error:
            failures[value] = str(error)
        advance(1.0)
    if not points:
        raise CtrsqError(next(iter(failures.values())))
    for value, failure in failures.items():
        warn(f"{parameter}={value:g} is left out. {failure}")
    for value, trained in points.items():
        if trained.doubt:
            warn(f"{parameter}={value:g} did not converge: {trained.doubt}.")
    env = job.env
    names = env.schema.action_names or getattr(env, "holdings", None)
    components = names or env.schema.action_labels(env.actions.size)
    return Frontier(job.risk, parameter, points, failures, components)


def _measures(
    risk: RiskMeasure, values: Sequence[float] | None
) -> tuple[str, dict[float, RiskMeasure]]:
    arguments = risk.arguments() or {}
    parameter = next((key for key in ("alpha", "gamma", *SHARES) if key in arguments), None)
    if parameter is None:
        raise CtrsqError(
            f"{type(risk).__name__} has no risk aversion to sweep. Choose oce=mv, mmv, "
            "exponential, power, cvar or mean_cvar."
        )
    if values is None:
        values = SHARES.get(parameter) or [arguments[parameter] * each for each in MULTIPLES]
    rising = sorted(set(checks.vector("values", values)), reverse=parameter == "tail")
    return parameter, {value: type(risk)(**arguments | {parameter: value}) for value in rising}


def _figures(score: Score) -> dict[str, float]:
    return {
        "mean": score.mean,
        "mean_se": score.mean_se,
        "std": score.std,
        "worst_tenth": CVaR(TAIL).value(score.outcomes).item(),
        "objective": score.objective,
        "objective_se": score.objective_se,
    }
