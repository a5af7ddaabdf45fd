"""The command that prints a run's action for a named state."""

import json
import sys
from pathlib import Path

import pytest

import ctrsq
from ctrsq.cli.main import main
from ctrsq.runs.job import Job
from ctrsq.runs.stress import stress

pytestmark = pytest.mark.usefixtures("quick_scoring")

OLD_RUNS = Path(__file__).parent / "data" / "runs" / "format-1"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, quick = tmp_path_factory.mktemp("hedge"), ctrsq.Settings(iterations=2, paths=32)
    env = ctrsq.Hedging(cost=0.005, steps=3)
    with pytest.warns(ctrsq.CtrsqWarning):  # it has not converged
        ctrsq.train(env, ctrsq.Exponential(), trainer=quick, eval_paths=2048, run_dir=folder)
    return folder


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


@pytest.mark.parametrize(
    "state",
    ["state.position=0.1 state.spot=101", "state={position:0.1,spot:101}", "state=[101,0.1,0]"],
)
def test_it_prints_the_policys_action_and_the_trade(run, capsys, state):
    assert main(["act", f"run={run}", "t=0.03", "format=json", *state.split()]) == 0
    out, err = capsys.readouterr()
    answer, expected = json.loads(out), ctrsq.load(run).act(0.03, [[101, 0.1, 0]]).item()
    assert answer["state"] == {"spot": 101, "position": 0.1, "gains": 0}
    assert (answer["action"], answer["trade"]) == (
        {"position": expected},
        {"position": expected - 0.1},
    )
    assert ("state.gains=0" in err) == ("spot" in state)
    assert not any(Path().iterdir())


def test_the_hedgers_summary_and_report_give_the_price(run):
    summary = json.loads((run / "summary.json").read_text())
    assert summary["price"] == -summary["objective"] and summary["price_is_indifference"]
    assert summary["risk_neutral_price"] == pytest.approx(2.28715, abs=1e-5)
    hedges = summary["hedges"]
    assert 0 == hedges["no_hedge"]["costs"] < hedges["whalley_wilmott"]["costs"]
    assert hedges["whalley_wilmott"]["costs"] < hedges["delta_hedge"]["costs"]
    assert "no-trade band" in (run / "report.html").read_text(encoding="utf-8")


def test_a_hedge_is_not_scored_on_a_state_that_means_something_else(run):
    other = Job(ctrsq.Hedging("asian", steps=3), ctrsq.Exponential())
    with pytest.raises(ctrsq.CtrsqError, match=r"the state was .*'position'.* now .*'average'"):
        stress(other, ctrsq.load(run))


def test_an_older_run_gets_a_table_and_a_far_state_a_warning(capsys):
    assert main(["act", f"run={OLD_RUNS / 'structured'}", "state.wealth=1e6"]) == 0
    out, err = capsys.readouterr()
    assert (
        "wealth = 1000000" in out
        and "asset 2" in out
        and "extrapolates: at t = 0, wealth = 1e+06" in err
    )


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("state.spott=1", "Did you mean state.spot?"),
        ("state.spot=high", "state.spot must be a finite number"),
        ("state=[1,2]", "all of spot, position, gains"),
        ("state.spot=1e39", "no finite action"),
        ("t=1", "t must lie between"),
    ],
)
def test_bad_input_is_named(run, capsys, key, message):
    assert main(["act", f"run={run}", key]) == 2
    assert message in capsys.readouterr().err
