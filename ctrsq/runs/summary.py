"""Scoring a trained policy on fresh paths, beside a baseline and the optimum."""

from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from ctrsq import storage
from ctrsq.envs import Weights
from ctrsq.errors import CtrsqError
from ctrsq.evaluation.baseline import best_constant, constant
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import Score, default_paths, score_policies
from ctrsq.learning import ranks
from ctrsq.rollout import Actor
from ctrsq.runs.events import Run
from ctrsq.runs.folder import strict
from ctrsq.runs.verdict import doubts

Summary = dict[str, Any]

MOST_DEFAULT_PATHS = 65_536
_OWN = ("objective", "objective_se", "mean", "std")
_FIGURES = (*_OWN, "reference", "gap", "gap_se", "reference_method", "reference_is_bound")
_UNSCORED = dict.fromkeys((*_FIGURES, "advantage", "advantage_se", "eval_paths", "scoring_error"))


def summarize(run: Run) -> tuple[dict[str, Score], Summary]:
    """Each policy's score under the env's model, if it has one, and the run's summary."""
    scores, figures = _simulated(run) if run.can_simulate else ({}, None)
    summary = {"format_version": storage.FORMAT_VERSION, **_UNSCORED, "policies": {}}
    if run.log is None:
        summary |= (figures or {}) | {"scored_on": "simulation"}
    else:  # the env's dynamics need not be those behind the log
        summary |= {"scored_on": None, "under_env_model": figures}
    summary |= _training(run)
    reasons = doubts(run, summary)
    return scores, strict(summary | {"converged": not reasons, "doubts": reasons})


def _training(run: Run) -> Summary:
    learner = run.learner
    return {
        "value": learner.plan.value,
        "budget": learner.plan.budget,
        "episodes": learner.episodes,
        "iterations": learner.iteration,
        "train_seconds": run.train_seconds,
        "env": run.description["env"],
        "risk": repr(run.job.risk),
        "model": learner.model.name,
        "parameters": {name: value.tolist() for name, value in learner.parameters().items()},
        "seed": run.job.seed,
        "device": learner.like.device.type,
        "dtype": str(learner.like.dtype).removeprefix("torch."),
        "processes": ranks.count(),
        "versions": {"ctrsq": _own_version(), "torch": str(torch.__version__)},
    }


def _own_version() -> str | None:
    try:
        return version("ctrsq")
    except PackageNotFoundError:  # run from a checkout that is not installed
        return None


def _simulated(run: Run) -> tuple[dict[str, Score], Summary]:
    env, risk = run.job.env, run.job.risk
    actions = {"best_constant": best_constant(env, risk, run.job.seed)}
    if isinstance(env.actions, Weights):
        equal = torch.full((env.actions.size,), 1 / env.actions.size, dtype=torch.float64)
        if env.actions.project(equal).allclose(equal):
            actions["equal_weight"] = equal
    actors: dict[str, Actor] = {"learned": run.learner.policy()}
    actors |= {name: constant(action) for name, action in actions.items()}
    actors |= {"optimum": run.reference.policy} if run.reference else {}
    try:
        scores = _score_those_that_can_be(run, actors)
    except CtrsqError as error:
        return {}, _UNSCORED | {"policies": {}, "scoring_error": str(error)}
    policies = {
        name: {key: getattr(score, key) for key in _OWN}
        | ({"action": actions[name].tolist()} if name in actions else {})
        for name, score in scores.items()
    }
    figures = _UNSCORED | policies["learned"] | _against_reference(run, actors["learned"], scores)
    if "best_constant" in scores:
        advantage, error_of_it = scores["learned"].minus(scores["best_constant"])
        figures |= {"advantage": advantage, "advantage_se": error_of_it}
    return scores, figures | {"eval_paths": scores["learned"].paths, "policies": policies}


def _score_those_that_can_be(run: Run, actors: dict[str, Actor]) -> dict[str, Score]:
    """A comparison is left out if it fails, as when a constant action ruins a log investor."""
    try:
        return _score(run, actors)
    except CtrsqError:
        _score(run, {"learned": actors["learned"]})
    return _score(run, {name: each for name, each in actors.items() if _scores(run, each)})


def _scores(run: Run, actor: Actor) -> bool:
    try:
        return bool(_score(run, {"trial": actor}))
    except CtrsqError:
        return False


def _score(run: Run, actors: dict[str, Actor]) -> dict[str, Score]:
    job, like = run.job, run.learner.like
    paths = job.eval_paths or min(default_paths(job.env), MOST_DEFAULT_PATHS)
    return score_policies(
        job.env, job.risk, actors, paths=paths, seed=job.seed, device=like.device, dtype=like.dtype
    )


def _against_reference(run: Run, policy: Actor, scores: dict[str, Score]) -> Summary:
    if run.reference is None or "optimum" not in scores:
        return {}
    paired = scores["learned"], scores["optimum"]
    gap, gap_se = measure_gap(run.job.env, run.job.risk, policy, run.reference, scores=paired)
    return {
        "reference": run.reference.value,
        "gap": gap,
        "gap_se": gap_se,
        "reference_method": run.reference.method,
        "reference_is_bound": run.reference.is_bound,
    }
