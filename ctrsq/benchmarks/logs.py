"""Learning from logs: the gap beside a parametric yardstick's, and how often intervals cover."""

import contextlib
import copy
import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from torch import Tensor

from ctrsq.benchmarks.harness import optima
from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.meters import Clock, peak_megabytes
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.benchmarks.problems.logged import CASES, LoggedCase
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.learning import Settings
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.files.recording import simulate_log
from ctrsq.logs.fit.rows import steps_of
from ctrsq.logs.learner import LogLearner
from ctrsq.logs.summary import from_log
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.rollout import Actor, Simulator, State

EPISODES = (2000,)
ROWS = (*CASES, *(f"random-{draw}" for draw in (0, 1, 2, 3, 4, 5, 11)))
BATCH = 10  # logs in a job, where training is cut short and so costs little more than the imports
BREADTH = 1.5  # of the logged actions in a random problem, over that of the optimal ones
PATHS = 16_384  # on which a policy's true objective is measured, where it cannot be computed
HEADER = ["Row", "Episodes", "Logs", "Gap", "Yardstick's", "% of gain", "Standard error", "Covered"]
HEADER += ["Lead", "True lead", "Leads shown", "Seconds", "Peak (MB)"]


def run(
    folder: Folder,
    sizes: Sequence[int],
    seeds: int,
    device: str,
    rows: Sequence[str] = ROWS,
    iterations: int | None = None,
    increments: str = "mirrored",
) -> bool:
    """Each seed has a log of its own, and the policy is trained and estimated on that one."""
    optima.prepare(folder, [_draw(row) for row in rows if row not in CASES])
    batch, lines, records, complete = BATCH if iterations else 1, [], [], True
    for row, episodes in product(rows, sizes):
        given = {"row": row, "episodes": episodes, "iterations": iterations}
        given |= {"increments": increments}
        name = "_".join(map(str, ["logs", *given.values()]))
        spans = [(first, min(first + batch, seeds)) for first in range(0, seeds, batch)]
        jobs = [Measurement(f"gain_{row}", gain, {"row": row})] + [
            Measurement(f"{name}_{a}_{b}", measure, given | {"seeds": [a, b], "device": device})
            for a, b in spans
        ]
        scale, *done = folder.run(jobs)
        complete &= bool(scale) and all(done)
        records += (own := [record for record in done if record])
        lines.append([row, str(episodes), *_cells(own, scale, seeds)])
    folder.write("logs", {"records": records}, markdown(HEADER, lines, records))
    return complete


def _cells(records: Sequence[Record], scale: Record | None, seeds: int) -> list[str]:
    """Medians over the logs. One that gave no policy counts as the worst."""
    trials = [trial for record in records for trial in record["trials"]]
    if not trials or scale is None:
        return ["failed", *[""] * (len(HEADER) - 3)]

    def having(key: str) -> list[Record]:
        return [trial for trial in trials if trial.get(key) is not None]

    def median(key: str, digits: int = 2) -> str:
        own = [trial[key] for trial in having(key)]
        return f"{statistics.median(own):.{digits}g}" if own else ""

    def count(key: str, holds: Callable[[Record], bool]) -> str:
        return f"{sum(map(holds, having(key)))} of {len(having(key))}"

    gap = statistics.median(trial.get("gap", math.inf) for trial in trials)
    return [
        str(len(trials)) + (f" of {seeds}" if len(trials) < seeds else ""),
        f"{gap:.2g}",
        median("yardstick"),
        f"{100 * gap / scale['gain']:.2f}",
        median("se"),
        count("estimate", lambda each: abs(each["estimate"] - each["truth"]) <= 1.96 * each["se"]),
        f"{median('lead', 3)} ± {median('lead_se')}" if having("lead") else "",
        median("true_lead", 3),
        count("lead", lambda each: each["lead"] > 1.96 * each["lead_se"]),
        f"{statistics.median(trial['seconds'] for trial in trials):.0f}",
        f"{max(record['peak_mb'] for record in records):.0f}",
    ]


def gain(row: str, folder: Path) -> Record:
    """The optimum, less the score of the best constant action."""
    if row not in CASES:
        return {"gain": optima.load(folder, _draw(row))[2].gain}
    case = CASES[row]()
    fixed = {"constant": constant(best_constant(case.env, case.risk))}
    score = score_policies(case.env, case.risk, fixed, paths=PATHS)["constant"]
    return {"gain": case.solve(None).value - score.objective}


def measure(
    row: str,
    episodes: int,
    iterations: int | None,
    increments: str,
    seeds: Sequence[int],
    device: str,
    folder: Path,
) -> Record:
    settings = Settings(iterations=iterations, increments=increments)
    trial = _Named(CASES[row]()) if row in CASES else _Drawn(folder, _draw(row))
    warnings.simplefilter("ignore", CtrsqWarning)
    trials = [_try(trial, episodes, settings, seed, device) for seed in range(*seeds)]
    return {"trials": trials, "peak_mb": peak_megabytes()}


def _try(
    trial: "_Named | _Drawn", episodes: int, settings: Settings, seed: int, device: str
) -> Record:
    """The learner is given the env without its running reward, so it must learn that too."""
    log, clock = trial.log(episodes, 1000 + seed), Clock(device)
    start, env = clock(), copy.copy(trial.env)
    vars(env)["reward"] = MethodType(Env.reward, env)
    try:
        learner = LogLearner(env, trial.risk, "auto", seed, device, settings, log=log)
        while not learner.done:
            learner.step()
        fields = from_log(learner)
    except CtrsqError as error:
        return {"seed": seed, "seconds": clock() - start, "reason": str(error)}
    record = {"seed": seed, "seconds": clock() - start, "reason": fields.get("scoring_error")}
    record |= {"distance": fields["log"]["distance"], "optimism": learner.optimism / trial.money}
    for key, figure in {
        "estimate": fields.get("objective"),
        "se": fields.get("objective_se"),
        "lead": fields["log"]["improvement"],
        "lead_se": fields["log"]["improvement_se"],
    }.items():
        record[key] = figure and figure / trial.money
    return record | trial.judge(learner, log, seed)


class _Named:
    """A row of `CASES`."""

    money = 1.0

    def __init__(self, case: LoggedCase) -> None:
        self.case, self.env, self.risk, self.best = case, case.env, case.risk, case.solve(None)

    def log(self, episodes: int, seed: int) -> TrajectoryLog:
        actor, regular = self.case.logging_policy(seed), self.case.regular
        return simulate_log(
            self.env, self.risk, episodes=episodes, seed=seed, actor=actor, regular=regular
        )

    def judge(self, learner: LogLearner, log: TrajectoryLog, seed: int) -> dict[str, Any]:
        """A logging policy is scored only if it acts on the env's own steps."""
        gap = self._gap(learner.policy(), seed)
        record = {"gap": gap, "truth": self.best.value - gap}
        with contextlib.suppress(CtrsqError):  # the fitted parameters may make no sense
            fitted = self.case.solve(steps_of(self.env, log, torch.empty(0).double())[0])
            record["yardstick"] = self._gap(fitted.policy, seed)
        if self.case.regular and (actor := self.case.logging_policy(seed)):
            actors: dict[str, Actor] = {"logging": actor, "learned": learner.policy()}
            scores = score_policies(self.env, self.risk, actors, paths=PATHS, seed=seed)
            record["true_lead"] = scores["learned"].minus(scores["logging"])[0]
        return record

    def _gap(self, actor: Actor, seed: int) -> float:
        return measure_gap(self.env, self.risk, actor, self.best, paths=PATHS, seed=seed)[0]


class _Drawn:
    """A problem of `ctrsq bench random`. An even draw is logged on the env's own steps.

    The logged actions ignore the state. They are normal, and wide enough to hold the optimal ones.
    """

    def __init__(self, folder: Path, draw: int) -> None:
        self.solved, disguise, self.optimum = optima.load(folder, draw)
        assert disguise is not None
        self.disguise, self.money, self.regular = disguise, disguise.money, draw % 2 == 0
        self.env, self.risk = disguise.env(self.solved.env), disguise.risk(self.solved.risk)
        simulator = Simulator(self.solved.env, dtype=torch.float64)
        actions = simulator.rollout(self.solved.optimal_policy, simulator.start(32)).actions
        actions = actions.flatten(0, 1) * disguise.action_units
        self.mean, self.deviation = actions.mean(0), BREADTH * actions.std(0)

    def log(self, episodes: int, seed: int) -> TrajectoryLog:
        generator = torch.Generator().manual_seed(seed)

        def actor(state: State) -> Tensor:
            normals = state.x.new_empty(episodes, len(self.mean)).normal_(generator=generator)
            return self.env.actions.project(self.mean + self.deviation * normals)

        return simulate_log(
            self.env, self.risk, episodes=episodes, seed=seed, actor=actor, regular=self.regular
        )

    def judge(self, learner: LogLearner, log: TrajectoryLog, seed: int) -> dict[str, Any]:
        truth, _ = self.solved.score(self.disguise.plain_policy(learner.policy()), PATHS // 4, seed)
        return {"gap": self.optimum.value - truth, "truth": truth}


def _draw(row: str) -> int:
    return int(row.removeprefix("random-"))
