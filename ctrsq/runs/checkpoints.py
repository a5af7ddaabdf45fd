"""Saving a run, and carrying it on."""

from pathlib import Path
from typing import Any

import torch
import yaml

from ctrsq import storage
from ctrsq.errors import CtrsqError
from ctrsq.learning import Learner, ranks
from ctrsq.runs.events import Run
from ctrsq.runs.folder import CHECKPOINT, CONFIG, POLICY
from ctrsq.runs.job import refuse_changes


def save(run: Run, folder: Path) -> None:
    """Every rank must call, and the first writes."""
    state, generators = run.learner.state_dict(), ranks.gather(torch.get_rng_state())
    if ranks.rank() == 0:
        content = {
            "iteration": run.learner.iteration,
            "learner": state,
            "global_generators": generators,
            "description": run.description,
            "config": run.job.config,
            "history": run.history,
            "train_seconds": run.train_seconds,
            "earlier": run.earlier,
            "policy_file": _policy_file(run.learner),
        }
        storage.save(folder / CHECKPOINT, "checkpoint", content)


def restore(run: Run, checkpoint: dict[str, Any]) -> None:
    refuse_changes(checkpoint["description"], run.description)
    asked, reached = run.job.trainer.iterations, checkpoint["iteration"]
    if asked is not None and asked < reached:
        raise CtrsqError(f"trainer.iterations is {asked}, but the run has already made {reached}.")
    run.learner.load_state_dict(checkpoint["learner"])
    torch.set_rng_state(checkpoint["global_generators"][ranks.rank()])
    run.history, run.train_seconds = checkpoint["history"], checkpoint["train_seconds"]
    run.earlier = checkpoint.get("earlier")


def save_policy(run: Run, folder: Path) -> None:
    storage.save(folder / POLICY, "policy", _policy_file(run.learner))


def save_config(run: Run, folder: Path) -> None:
    """For people to read. A resume takes its config from the checkpoint."""
    config = run.job.config or run.description
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    storage.write_text(folder / CONFIG, f"# format_version: {storage.FORMAT_VERSION}\n{text}")


def _policy_file(learner: Learner) -> dict[str, Any]:
    return {
        "policy": learner.policy().to_data(),
        "value": learner.value.state_dict(),
        "env": learner.env.spec(),
        "risk": learner.risk.spec(),
        "holdings": [str(name) for name in getattr(learner.env, "holdings", [])] or None,
    }
