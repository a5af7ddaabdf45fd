"""Replanning from a run, and scoring it under stress."""

import json
import math
import shutil
import warnings
from pathlib import Path

import pytest
import torch

import ctrsq
from ctrsq import storage
from ctrsq.cli.main import main
from ctrsq.references import find_reference
from ctrsq.rollout import State

pytestmark = [
    pytest.mark.filterwarnings("ignore:The run has not converged"),
    pytest.mark.usefixtures("short_reports"),
]

MV = ctrsq.MeanVariance(alpha=2.0)
SHORT = ctrsq.Settings(iterations=18, paths=64)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return ctrsq.train(ctrsq.Portfolio(steps=50), MV, eval_paths=256, run_dir=folder)


def check_replanned(policy, x, value, budget, weight):
    best = find_reference(ctrsq.Portfolio(x0=x, horizon=0.5, steps=25), MV)
    assert policy.value == pytest.approx(best.value, abs=value)
    assert policy.budget == pytest.approx(best.budget, abs=budget)
    wanted = best.policy(State.start(torch.tensor([[x]])))
    assert torch.allclose(policy.act(0.5, [[x]]).float(), wanted, atol=weight)


@pytest.mark.filterwarnings("ignore:The policy extrapolates")
@pytest.mark.parametrize("x", [0.6, 1.3, 20.0])
def test_the_structured_model_replans_to_the_closed_form(run, x):
    check_replanned(ctrsq.replan(run, 0.5, [x]), x, 0.002 * x**2 + 0.002, 0.01 * x, 0.05)


def test_a_network_replans_to_the_closed_form_where_it_was_trained():
    result = ctrsq.train(ctrsq.Portfolio(steps=50), MV, model="mlp", trainer=SHORT, eval_paths=256)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_replanned(ctrsq.replan(result, 0.5, 1.2), 1.2, 0.005, 0.04, 0.25)


def test_replanning_counts_the_discount_from_the_new_start():
    risk = ctrsq.Exponential(2.0)
    result = ctrsq.train(ctrsq.LinearQuadratic(steps=10), risk, trainer=SHORT, eval_paths=256)
    best = find_reference(ctrsq.LinearQuadratic(x0=0.8, horizon=0.5, steps=5), risk)
    assert ctrsq.replan(result, 0.5, [0.8]).value == pytest.approx(best.value, abs=0.02)


def test_a_folder_and_a_result_agree_and_the_start_gives_the_old_plan(run):
    again = ctrsq.replan(run.folder, 0.0, [1.0])
    assert again.value == ctrsq.replan(run, 0.0, [1.0]).value
    assert again.budget == pytest.approx(run.policy.budget, abs=0.005)


def test_after_losses_the_committed_policy_bets_more_than_a_new_one(run):
    with pytest.warns(ctrsq.CtrsqWarning, match="extrapolates"):
        ctrsq.replan(run, 0.5, [-50.0])
    fresh = ctrsq.replan(run, 0.5, [0.5])
    assert run.policy.act(0.5, [[0.5]])[0, 1] > fresh.act(0.5, [[0.5]])[0, 1] + 2


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [(1.0, [1.0], "before the horizon"), (0.5, [1, 2], "one state"), (0.5, [math.nan], "finite")],
)
def test_a_bad_start_is_named(run, t, x, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        ctrsq.replan(run, t, x)


def evaluate(run, folder, *overrides):
    arguments = [f"run={run.folder}", f"hydra.run.dir={folder}", "eval_paths=2000", *overrides]
    status = main(["evaluate", *arguments])
    return json.loads((folder / "summary.json").read_text()) if status == 0 else status


def test_evaluate_keeps_what_is_not_changed(run, tmp_path):
    same = evaluate(run, tmp_path / "same")
    assert same["reference"] == run.summary["reference"] and same["gap"] == run.summary["gap"]
    worse = evaluate(run, tmp_path / "worse", "env.mu=[0.15,0.2]")
    stressed = ctrsq.Portfolio(mu=[0.15, 0.2], steps=50)
    assert worse["reference"] == find_reference(stressed, MV).value and worse["gap"] > 0.01


def test_evaluate_under_another_measure(run, tmp_path):
    linear = evaluate(run, tmp_path / "linear", "oce=linear", "env.steps=10", "env.min_weight=0")
    assert linear["objective"] == pytest.approx(linear["mean"])
    assert linear["objective"] < 1.025**10 + 0.005  # held within the new limits


@pytest.mark.parametrize(
    ("change", "message"), [("env.horizon=2", "the horizon was 1"), ("env=lq", "action's size")]
)
def test_evaluate_refuses_a_problem_that_the_policy_cannot_act_in(
    run, tmp_path, capsys, change, message
):
    assert evaluate(run, tmp_path / "out", change) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


CRASH = "mu: [-0.3, -0.4]"
OWN_CONFIGS = {
    "env/crash.yaml": f"_target_: ctrsq.Portfolio\nsteps: 50\n{CRASH}",
    "env/portfolio.yaml": "_target_: ctrsq.Portfolio\nsteps: 7\nx0: 1.0",
    "oce/timid.yaml": "defaults: [mv, _self_]\nalpha: 9.0",
    "keys.yaml": f"defaults: [evaluate, _self_]\nenv: {{{CRASH}}}\noce: {{alpha: 1.0}}",
    "choice.yaml": "defaults: [evaluate, {override env: crash}, _self_]",
    "more/scenario/crash.yaml": f"# @package _global_\nenv: {{{CRASH}}}",
}


@pytest.mark.parametrize(
    ("arguments", "drift", "steps", "alpha"),
    [
        ("env=crash oce=timid", -0.3, 50, 9.0),
        ("-cn keys", -0.3, 50, 1.0),  # the shipped default, but not the run's
        ("-cn choice env.steps=5", -0.3, 5, 2.0),
        ("+scenario=crash hydra.searchpath=[{conf}/more]", -0.3, 50, 2.0),
        ("env=portfolio oce={{alpha:4}}", 0.15, 7, 4.0),
        ("env.x0=1 oce=mv", 0.15, 50, 2.0),  # neither asks for more than it says
        ("~env.steps", 0.15, 1000, 2.0),
    ],
)
def test_evaluate_heeds_a_change_wherever_it_is_written(
    run, tmp_path, monkeypatch, arguments, drift, steps, alpha
):
    def score(job, policy, weights):
        jobs.append(job)
        return run.summary

    jobs, conf = [], tmp_path / "conf"
    monkeypatch.setattr("ctrsq.cli.commands.evaluate.stress", score)
    for name, text in OWN_CONFIGS.items():
        (conf / name).parent.mkdir(parents=True, exist_ok=True)
        (conf / name).write_text(text)
    result = evaluate(run, tmp_path / "out", f"-cd={conf}", *arguments.format(conf=conf).split())
    assert (jobs[0].env.mu[0], jobs[0].env.steps, jobs[0].risk.alpha) == (drift, steps, alpha)
    assert result["changes"]


def test_resume_writes_a_damaged_policy_again(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    (folder / "policy.pt").write_bytes((folder / "policy.pt").read_bytes()[:500])
    with pytest.warns(ctrsq.CtrsqWarning, match="written again"):
        resumed = ctrsq.train(ctrsq.Portfolio(steps=50), MV, eval_paths=256, resume=folder)
    assert resumed.summary["objective"] == run.summary["objective"]
    assert torch.equal(ctrsq.load(folder).act(0.5, [[1.1]]), run.policy.act(0.5, [[1.1]]))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_a_full_disk_is_named(tmp_path):
    (tmp_path / ".policy.pt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"No space left.*policy\.pt'"):
        storage.save(tmp_path / "policy.pt", "policy", {"weights": torch.zeros(10_000)})
