"""A short retirement from the command line. It has a neutral reward, and limits that move."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from test_retirement import monthly

import ctrsq
from ctrsq.cli.main import main
from ctrsq.gym import GymVectorEnv

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("quick_scoring"),
]

SHORT = ["env=retirement", "env.x0=100", "env.years=2", "env.saving_years=1", "env.contribution=20"]
QUICK = ["trainer.paths=32", "trainer.iterations=2"]


@pytest.fixture(scope="module", autouse=True)
def smaller_grids_and_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctrsq.references.retirement.NODES", 512)
        patch.setattr("ctrsq.frontiers.risk_return.MOST_PATHS", 512)
        yield


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("retiree") / "run"
    assert main(["train", *SHORT, *QUICK, "eval_paths=1024", f"hydra.run.dir={folder}"]) == 0
    return folder


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_bytes())


def answer(capsys, *arguments):
    capsys.readouterr()
    assert main([*arguments, "format=json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_run_takes_the_worst_five_percent_and_reports_in_plain_words(run):
    summary, page = summary_of(run), (run / "report.html").read_text(encoding="utf-8")
    assert summary["risk"] == "CVaR(tail=0.05)" and summary["reference_method"]
    assert summary["gap_estimate"] is not None and summary["martingale"]
    plan = summary["plans"]["learned"]
    assert 3 * plan["mean_withdrawal"] + plan["worst_endings"] == pytest.approx(
        summary["objective"], abs=4 * summary["objective_se"] + 0.5
    )
    opening = page.rpartition("For specialists")[0]
    assert all(text in opening for text in ("4% rule", "not a forecast", "What to hold", "pay in"))
    assert "CVaR" not in "".join(part.partition(">")[2] for part in opening.split("<"))


def test_the_policy_keeps_to_each_years_limits(run, capsys):
    t, x = torch.tensor([0.0, 1, 2, 3, 3]), torch.tensor([[100.0], [-9], [20], [37], [500]])
    actions = ctrsq.load(run).act(t, x)
    assert actions[:3, 0].tolist() == [0, 35, 35] and 35 <= actions[3, 0] <= 37
    assert actions[:, 1:].sum(1).tolist() == pytest.approx([1] * 5) and actions.min() >= 0
    named = answer(capsys, "act", f"run={run}", "t=3", "state.wealth=37")["action"]
    assert [named["withdrawal"], named["cash"]] == pytest.approx(actions[3, ::2].tolist())


def test_allocate_answers_in_your_own_money(run, capsys):
    withdrawal, stock, _ = ctrsq.load(run).act(1, [[130.0]])[0].tolist()
    own = ["allocate", f"run={run}", "t=1", "start_wealth=500000"]
    given = answer(capsys, *own, "wealth=650000")
    assert given["withdrawal"] == pytest.approx(5000 * withdrawal)
    assert given["amounts"]["stock"] == pytest.approx(stock * 5000 * (130 - withdrawal))
    traded = answer(capsys, *own, "holdings={stock:400000,cash:250000}")
    assert sum(traded["trades"].values()) == pytest.approx(-given["withdrawal"])
    assert main([*own, "wealth=650000"]) == 0
    assert f"withdraw {given['withdrawal']:,.2f}" in capsys.readouterr().out
    for key, message in (("wealth=650000", "start_wealth=AMOUNT"), ("t=4", "from 0 to 3")):
        assert main(["allocate", f"run={run}", key]) == 2
        assert message in capsys.readouterr().err


def test_a_plan_is_scored_in_a_worse_market(run):
    assert (
        main(["evaluate", f"run={run}", "env.fee=0.05", "eval_paths=1024", "hydra.run.dir=e"]) == 0
    )
    worse, before = summary_of("e"), summary_of(run)
    assert worse["risk"] == before["risk"] and worse["objective"] < before["objective"] - 3


def test_a_run_on_prices_resumes_exactly_without_its_files(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monthly()[["A", "CPI"]].to_csv("data/prices.csv")
    keys = [*SHORT, "env.prices=data/prices.csv", "env.inflation=CPI", "eval_paths=64", QUICK[0]]
    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [])
    assert main(["train", *keys, "trainer.iterations=1", "hydra.run.dir=part"]) == 0
    env = ctrsq.Retirement(
        100, 2, saving_years=1, contribution=20, prices="data/prices.csv", inflation="CPI"
    )
    whole = ctrsq.learning.Learner(
        env, ctrsq.CVaR(0.05), settings=ctrsq.Settings(paths=32, iterations=2)
    )
    whole.step(), whole.step()
    shutil.rmtree("data")
    assert main(["train", "resume=part", "trainer.iterations=2"]) == 0
    assert summary_of("part")["value"] == whole.plan.value


def test_the_frontier_trades_spending_for_safety():
    assert main(["frontier", *SHORT, *QUICK, "values=[5,0.2]", "hydra.run.dir=f"]) == 0
    table = pd.read_csv("f/frontier.csv").set_index(["strategy", "kappa"])
    generous, careful = table.loc["reference"].itertuples()
    assert generous.mean_withdrawal > careful.mean_withdrawal
    assert generous.worst_endings < careful.worst_endings
    assert table.loc["policy"].doubt.str.contains("settled").all()


def test_a_log_and_gymnasium_keep_to_the_limits():
    assert main(["simulate", *SHORT, "episodes=40", "out=log.csv"]) == 0
    log = pd.read_csv("log.csv").dropna()
    assert (log.a0[log.t == 0] == 0).all() and log.a0[log.t.between(1, 3)].between(35, 60).all()
    env, risk = ctrsq.Retirement(100, 1, cash_rate=0), ctrsq.CVaR(0.5)
    batch = GymVectorEnv(env, risk, 2, budget=1.0, shaped=False)
    batch.reset(seed=0)
    rewards = [batch.step(np.array([[1.0, -1], [-1, -1]]))[1] for _ in range(2)]
    np.testing.assert_allclose(rewards, [[60, 35], [40 - 2, 35]])


@pytest.mark.parametrize(
    ("key", "message"), [("t=2.5", "whole years"), ("state.wealth=1e39", "no finite action")]
)
def test_act_refuses_what_has_no_answer(run, capsys, key, message):
    assert main(["act", f"run={run}", "format=json", key]) == 2
    out, err = capsys.readouterr()
    assert message in err and not out
