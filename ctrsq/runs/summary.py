"""Scoring a trained policy on fresh paths, beside a baseline and the optimum."""

from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch

from ctrsq import storage
from ctrsq.envs import Weights
from ctrsq.errors import CtrsqError
from ctrsq.evaluation import martingale
from ctrsq.evaluation.control import Control
from ctrsq.evaluation.extras import extras_of
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.gap_estimate import Estimate, estimate_gap
from ctrsq.evaluation.scoring import Score, default_paths, score_policies
from ctrsq.learning import Learner, ranks
from ctrsq.logs.learner import LogLearner
from ctrsq.logs.summary import from_log
from ctrsq.references import Reference
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.references.soft import solve_soft
from ctrsq.rollout import Actor, State
from ctrsq.runs.events import Run
from ctrsq.runs.folder import strict
from ctrsq.runs.job import Job
from ctrsq.runs.verdict import MOST_GAP, doubts, gain_scale
from ctrsq.storage import Summary

MOST_DEFAULT_PATHS = 16_384
WORK_PER_EPISODE = 120  # steps simulated for the gap estimate, for each episode of training
_OWN = ("objective", "objective_se", "mean", "std")
_FIGURES = (*_OWN, "reference", "gap", "gap_se", "reference_method", "reference_is_bound")
_ESTIMATES = ("gap_estimate", "gap_estimate_se", "gap_tolerance", "advantage", "advantage_se")
_UNSCORED = dict.fromkeys((*_FIGURES, *_ESTIMATES, "worst_path", "eval_paths", "scoring_error"))


class Trial(NamedTuple):
    job: Job
    policy: Actor
    like: torch.Tensor  # of the dtype and on the device to simulate with
    reference: Reference | None
    control: Control  # the policy's J, if there is one, and its budget
    episodes: int  # that it was trained on

    @staticmethod
    def of(job: Job, learner: Learner, reference: Reference | None = None) -> "Trial":
        control = Control(learner.value, learner.plan.budget)
        return Trial(job, learner.policy(), learner.like, reference, control, learner.episodes)


def summarize(run: Run) -> tuple[dict[str, Score], Summary]:
    """Each policy's score under the env's model, if it has one, and the run's summary."""
    trial = Trial.of(run.job, run.learner, run.reference)
    scores, figures = compare(trial) if run.can_simulate else ({}, None)
    summary: Summary = {"format_version": storage.FORMAT_VERSION, **_UNSCORED, "policies": {}}
    if run.log is None:
        summary |= (figures or {}) | {"scored_on": "simulation"}
    else:  # the env's dynamics need not be those behind the log
        summary |= {"scored_on": None, "under_env_model": figures}
    summary |= _training(run) | _evidence(run)
    reasons = doubts(run, summary)
    return scores, strict(summary | {"converged": not reasons, "doubts": reasons})


def _training(run: Run) -> Summary:
    learner = run.learner
    return {
        "value": learner.plan.value,
        "budget": learner.plan.budget,
        "episodes": learner.episodes,
        "iterations": learner.iteration,
        "attempts": learner.schedule.attempt,
        "train_seconds": run.train_seconds,
        "env": run.description["env"],
        "market": getattr(run.job.env, "market_facts", None),
        "risk": repr(run.job.risk),
        "model": learner.model.name,
        "parameters": {name: value.tolist() for name, value in learner.parameters().items()},
        "seed": run.job.seed,
        "device": learner.like.device.type,
        "dtype": str(learner.like.dtype).removeprefix("torch."),
        "processes": ranks.count(),
        "versions": {"ctrsq": _own_version(), "torch": str(torch.__version__)},
    }


def _evidence(run: Run) -> Summary:
    """What speaks for or against a run where no optimum is known."""
    learner, entropy = run.learner, run.job.trainer.entropy
    fields: Summary = {"entropy": entropy, "soft_reference": None}
    if isinstance(learner, LogLearner):
        return fields | from_log(learner)
    if entropy and (exact := solve_soft(learner.env, learner.risk, entropy)):
        start = State.start(torch.tensor([learner.env.x0], dtype=torch.float64))
        fields["soft_reference"] = exact.value(start).item()
    replay = run.job.trainer.increments == "mirrored"
    test = martingale.check_on_fresh_paths(
        learner.env, learner.value, learner.q, learner.plan.budget, seed=run.job.seed, replay=replay
    )
    return fields | {"martingale": test and test._asdict()}


def _own_version() -> str | None:
    try:
        return version("ctrsq")
    except PackageNotFoundError:  # run from a checkout that is not installed
        return None


def compare(trial: Trial) -> tuple[dict[str, Score], Summary]:
    """The policy on fresh paths of the env's model, beside the baselines and the optimum."""
    env, risk = trial.job.env, trial.job.risk
    actions = {"best_constant": best_constant(env, risk, trial.job.seed)}
    if isinstance(env.actions, Weights):
        equal = torch.full((env.actions.size,), 1 / env.actions.size, dtype=torch.float64)
        if env.actions.project(equal).allclose(equal):
            actions["equal_weight"] = equal
    actors: dict[str, Actor] = {"learned": trial.policy}
    actors |= {name: constant(action) for name, action in actions.items()}
    extras = extras_of(env, risk, trial.job.seed)
    actors |= extras.comparisons()
    actors |= {"optimum": trial.reference.policy} if trial.reference else {}
    try:
        scores = _score_those_that_can_be(trial, actors)
    except CtrsqError as error:
        return {}, _UNSCORED | {"policies": {}, "scoring_error": str(error)}
    policies = {
        name: {key: getattr(each, key) for key in _OWN}
        | ({"neutral": each.neutral} if env.overrides("neutral_reward") else {})
        | ({"action": actions[name].tolist()} if name in actions else {})
        for name, each in scores.items()
    }
    known = _against_reference(trial, actors["learned"], scores)
    figures = _UNSCORED | policies["learned"] | known
    figures |= extras.figures(actors, scores)
    if "best_constant" in scores:
        advantage, error_of_it = scores["learned"].minus(scores["best_constant"])
        figures |= {"advantage": advantage, "advantage_se": error_of_it}
    estimate, tolerance = estimate_shortfall(trial, scores)
    if known and not known["reference_is_bound"]:
        tolerance = MOST_GAP * gain_scale(scores, known["gap"])
    return scores, figures | {
        "gap_estimate": estimate and estimate.value,
        "gap_estimate_se": estimate and estimate.se,
        "gap_tolerance": tolerance,
        "worst_path": scores["learned"].worst_path,
        "eval_paths": scores["learned"].paths,
        "policies": policies,
    }


def estimate_shortfall(trial: Trial, scores: dict[str, Score]) -> tuple[Estimate | None, float]:
    """The gap estimate, which is never less than a clear loss to a constant action, and the gap
    that a converged run may have.
    """
    job, learned, (value, budget, _) = trial.job, scores["learned"], trial.control
    scored = learned.paths * job.env.steps  # which bounds the work both ways
    fixed, scale = scores.get("best_constant"), gain_scale(scores)
    loss = Estimate(*fixed.minus(learned)) if fixed else None
    estimate = estimate_gap(
        job.env,
        job.risk,
        trial.policy,
        value,
        budget=budget,
        scale=scale,
        stuck=loss is not None and -loss.value <= scale / 2,
        work=min(max(WORK_PER_EPISODE * trial.episodes, scored / 2), 30 * scored),
        seed=job.seed,
    )
    least = estimate.value if estimate else 0.0
    if fixed and loss and loss.value > max(least, min(2 * loss.se, fixed.std)):
        estimate = loss
    return estimate, MOST_GAP * gain_scale(scores, estimate.value if estimate else 0.0)


def _score_those_that_can_be(trial: Trial, actors: dict[str, Actor]) -> dict[str, Score]:
    """A comparison is left out if it fails, as when a constant action ruins a log investor."""
    try:
        return score(trial, actors)
    except CtrsqError:
        score(trial, {"learned": actors["learned"]})
    return score(trial, {name: each for name, each in actors.items() if _scores(trial, each)})


def _scores(trial: Trial, actor: Actor) -> bool:
    try:
        return bool(score(trial, {"trial": actor}))
    except CtrsqError:
        return False


def score(trial: Trial, actors: dict[str, Actor]) -> dict[str, Score]:
    """The trial's own policy comes first. With its J, a quarter of the usual paths are plenty."""
    job, like, paths = trial.job, trial.like, default_paths(trial.job.env)
    paths = min(max(paths // 4, 256), MOST_DEFAULT_PATHS) * (1 if trial.control.value else 4)
    return score_policies(
        job.env,
        job.risk,
        actors,
        paths=job.eval_paths or paths,
        seed=job.seed,
        device=like.device,
        dtype=like.dtype,
        control=trial.control,
    )


def _against_reference(trial: Trial, policy: Actor, scores: dict[str, Score]) -> Summary:
    if trial.reference is None or "optimum" not in scores:
        return {}
    paired = scores["learned"], scores["optimum"]
    gap, gap_se = measure_gap(trial.job.env, trial.job.risk, policy, trial.reference, scores=paired)
    return {
        "reference": trial.reference.value,
        "gap": gap,
        "gap_se": gap_se,
        "reference_method": trial.reference.method,
        "reference_is_bound": trial.reference.is_bound,
    }
