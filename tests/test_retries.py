"""An open-ended run with a large gap estimate trains again, and keeps its best attempt."""

import pytest

import ctrsq
from ctrsq import api
from ctrsq.learning import Diverged, Learner, schedule
from ctrsq.models import MLP

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("short_reports"),
]

ENV, STATES = ctrsq.LinearQuadratic(steps=4), [[0.0], [1.0]]


def train(monkeypatch, steps, retries=1, **arguments):
    """`steps` holds what each attempt does in place of an iteration."""
    monkeypatch.setattr(schedule, "LONGEST", 8)
    monkeypatch.setattr(MLP, "iterations", 4)
    monkeypatch.setattr(api, "file_reports", lambda folder: [])
    monkeypatch.setattr(Learner, "step", lambda self: steps[self.schedule.attempt - 1](self))
    trainer = ctrsq.Settings(paths=32, retries=retries, checkpoint_every=1)
    return ctrsq.train(ENV, ctrsq.Linear(), trainer=trainer, eval_paths=1024, **arguments)


learn = Learner.step


def idle(learner):
    learner.schedule.iteration += 1
    learner.schedule.settled = True
    return learner.plan._asdict()


def spoil(learner):
    learner.scales.action_offset.fill_(3.0)
    return idle(learner)


def diverge(learner):
    raise Diverged("Training diverged.")


@pytest.fixture(scope="module")
def first():
    with pytest.MonkeyPatch.context() as monkeypatch:
        return train(monkeypatch, [idle], retries=0)


def test_a_poor_run_trains_again_and_can_be_resumed_while_it_does(first, monkeypatch, tmp_path):
    def interrupted(learner):
        if learner.iteration == learner.schedule.began + 2:
            raise KeyboardInterrupt
        return learn(learner)

    whole = train(monkeypatch, [idle, learn])
    assert (first.summary["attempts"], whole.summary["attempts"]) == (1, 2)
    gained = whole.summary["objective"] - first.summary["objective"]
    assert gained > 0.7 * first.summary["gap"] > 0
    with pytest.raises(KeyboardInterrupt):
        train(monkeypatch, [idle, interrupted], run_dir=tmp_path / "run")
    resumed = train(monkeypatch, [idle, learn], resume=tmp_path / "run")
    assert resumed.policy.act(0.5, STATES).equal(whole.policy.act(0.5, STATES))


@pytest.mark.parametrize("second", [spoil, diverge])
def test_a_worse_attempt_is_dropped_and_the_doubt_stands(second, first, monkeypatch, tmp_path):
    result = train(monkeypatch, [idle, second], run_dir=tmp_path / "run")
    assert result.summary["attempts"] == 2 and not result.summary["converged"]
    assert result.summary["objective"] == first.summary["objective"]
    assert ctrsq.load(tmp_path / "run").act(0.5, STATES).equal(first.policy.act(0.5, STATES))
