"""J and q from a user's own modules, with the user's own optimiser."""

import json
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import ctrsq
from ctrsq.cli.main import main
from ctrsq.learning import Learner, fitting
from ctrsq.models import Networks
from ctrsq.references import find_reference

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("quick_scoring"),
]

ENV, RISK, STATES = ctrsq.LinearQuadratic(steps=4), ctrsq.Exponential(1.0), [[0.5], [1.0]]


class Residual(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, 16), nn.Linear(16, outputs)
        self.block = nn.Sequential(
            nn.BatchNorm1d(16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 16)
        )
        self.scale, self.unused = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.ones(3))

    def forward(self, inputs):
        hidden = self.first(inputs)
        return self.scale * self.last(hidden + self.block(hidden))


def learn(model="mlp", **settings):
    learner = Learner(ENV, RISK, model, settings=ctrsq.Settings(**{"paths": 32} | settings))
    while not learner.done:
        learner.step()
    return learner


def error(learner):
    start = ctrsq.rollout.State.start(torch.ones(1, 1))
    return (learner.policy()(start) - find_reference(ENV, RISK).policy(start)).abs().item()


@pytest.mark.parametrize("make", [nn.Linear, Residual])
def test_any_module_learns_the_optimum(make):
    assert error(learn(Networks(make, make), iterations=48)) < 0.05


def test_an_optimizer_of_torch_learns_the_optimum():
    assert error(learn(optimizer=lambda each: torch.optim.Adam(each, 0.01), iterations=48)) < 0.05


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.LBFGS])
def test_the_users_optimizer_takes_the_steps(kind):
    def after(rate):
        options = {"max_iter": 2} if kind is torch.optim.LBFGS else {}
        learner = learn(optimizer=lambda each: kind(each, lr=rate, **options), iterations=1)
        return learner.q.net.output.matrix.abs().sum()

    assert after(0.0) == 0 < after(0.01)


@pytest.mark.parametrize("increments", ["mirrored", "observed"])
def test_all_learning_comes_from_the_one_loss(increments, monkeypatch):
    monkeypatch.setattr(
        fitting, "orthogonality_loss", lambda *terms: 0 * ctrsq.orthogonality_loss(*terms)
    )
    learner = learn(increments=increments, iterations=2)
    assert not any(each.net.output.matrix.any() for each in (learner.value, learner.q))


def test_the_users_weight_reaches_both_test_functions():
    learner = learn(test_weight=lambda state: 0 * state.t, iterations=2)
    assert not any(each.net.output.matrix.any() for each in (learner.value, learner.q))


def test_a_run_is_resumed_exactly_and_loaded_with_its_model(tmp_path, no_reports):
    model = Networks(Residual, nn.Linear)

    def train(iterations, **where):
        trainer = ctrsq.Settings(iterations=iterations, paths=16, optimizer=torch.optim.AdamW)
        return ctrsq.train(ENV, RISK, model=model, trainer=trainer, eval_paths=64, **where)

    train(2, run_dir=tmp_path)
    resumed, whole = train(4, resume=tmp_path), train(4)
    assert resumed.summary["value"] == whole.summary["value"]
    assert ctrsq.load(tmp_path, model=model).act(0.5, STATES).equal(whole.policy.act(0.5, STATES))
    assert ctrsq.replan(tmp_path, 0.5, [1.0], model=model).start == 0.5
    with pytest.raises(ctrsq.CtrsqError, match="same model again"):
        ctrsq.load(tmp_path)
    with pytest.raises(ctrsq.CtrsqError, match="not the one"):
        ctrsq.load(tmp_path, model=Networks(nn.Linear, Residual))


def test_the_commands_take_a_model_and_an_optimizer(tmp_path, monkeypatch, capsys, no_reports):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("conf/model").mkdir(parents=True)
    linear = "{_target_: torch.nn.Linear, _partial_: true}"
    Path("conf/model/mine.yaml").write_text(
        f"_target_: ctrsq.models.Networks\nvalue: {linear}\nq: {linear}\n"
    )
    own, short = "-cd conf model=mine", "env=lq env.steps=2 trainer.paths=16 eval_paths=64"
    line = f"train {own} {short} optimizer=adam optimizer.lr=0.1 trainer.iterations=1"
    assert main([*line.split(), "hydra.run.dir=run"]) == 0
    assert main(f"train {own} resume=run trainer.iterations=2".split()) == 0
    stored = torch.load("run/checkpoint.pt")["learner"]["optimizers"][0]
    assert stored["param_groups"][0]["lr"] == pytest.approx(0.1 / 28)  # at the last of 28 steps
    assert main(f"evaluate {own} run=run eval_paths=64 hydra.run.dir=scores".split()) == 0
    capsys.readouterr()
    assert main(f"act {own} run=run format=json".split()) == 0
    assert json.loads(capsys.readouterr().out)["action"]
    assert main(["act", "run=run"]) == 2 and "model=NAME" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda inputs, outputs: nn.Linear(inputs, outputs + 1), "wrong shape"),
        (lambda inputs, outputs: nn.Linear(inputs + 1, outputs), "failed on a batch"),
        (lambda *sizes: nn.Sequential(nn.Linear(*sizes), nn.Dropout()), "not deterministic"),
        (lambda inputs, outputs: None, "must return an nn.Module"),
        (nn.Linear(2, 2), "must be a function"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_by_name(make, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        learn(Networks(nn.Linear, make))
