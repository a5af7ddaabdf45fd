import io
import json
import shutil
import sys

import pandas as pd
import pytest
from market_data import random_prices

import ctrsq
from ctrsq.allocation.weights import allocate, warn_of_money_unit
from ctrsq.cli.main import main
from ctrsq.envs import Env
from ctrsq.frontiers.risk_return import trace_frontier
from ctrsq.runs.folder import read_policy_file
from ctrsq.runs.job import Job

pytestmark = pytest.mark.usefixtures("quick_scoring")

NAMES = ["^GSPC", "<script>$a_$", "=1+1"]
FILE = "my ^prices & more (1) [a].csv"
QUICK = ["env.steps=4", "trainer.iterations=2", "trainer.paths=32"]


@pytest.fixture(scope="module")
def prices(tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / FILE
    random_prices(52 * 5 + 1, NAMES).to_csv(path)
    return path


@pytest.fixture(scope="module")
def run(prices):
    """Trained on a copy of the prices, which is then deleted."""
    copy, folder = shutil.copy(prices, prices.with_name("copy.csv")), prices.with_name("run")
    keys = ["env=market", f"env.prices={copy}", "env.cash_rate=0.02", "oce.alpha=6", *QUICK]
    keys += ["env.max_weight.cash=0.9"]
    assert main(["train", *keys, "eval_paths=256", f"hydra.run.dir={folder}"]) == 0
    copy.unlink()
    return folder


def allocation(capsys, run, *keys):
    capsys.readouterr()
    assert main(["allocate", f"run={run}", "format=json", *keys]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_a_run_names_its_market_and_resumes_without_the_file(run, tmp_path):
    market = json.loads((run / "summary.json").read_text())["market"]
    assert (market["assets"], market["periods_per_year"]) == (NAMES, 52)
    assert "<script>" not in (run / "report.html").read_text()
    copy = shutil.copytree(run, tmp_path / "run")
    (copy / "policy.onnx").write_text("the policy of two iterations")
    assert main(["train", f"resume={copy}"]) == 0 and (copy / "policy.onnx").exists()
    assert main(["train", f"resume={copy}", "trainer.iterations=3"]) == 0
    assert not (copy / "policy.onnx").exists()
    assert Env.from_spec(read_policy_file(copy)["env"]).mu == market["mu"]


def test_a_run_is_rescored_without_the_file(run, tmp_path):
    keys = ["env.mu=[0.02,0.02,0.02]", "eval_paths=2048", f"hydra.run.dir={tmp_path}"]
    assert main(["evaluate", f"run={run}", *keys, "env.max_weight.others=0.8"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["mean"] == pytest.approx(1.005**4, abs=2e-3)
    assert "env.max_weight={'cash': 0.9,'others': 0.8}" in summary["changes"]


def test_allocate_gives_the_policys_weights_in_the_users_money(run, capsys):
    result, err = allocation(capsys, run, "t=0.25", "wealth=104000", "start_wealth=100000")
    assert (err, result["covered"]) == ("", True)
    assert list(result["weights"]) == [*NAMES, "cash"]
    assert list(result["weights"].values()) == ctrsq.load(run).act(0.25, [[1.04]])[0].tolist()
    assert sum(result["amounts"].values()) == pytest.approx(104000)
    assert main(["allocate", f"run={run}"]) == 0
    assert NAMES[1] in capsys.readouterr().out


def test_allocate_trades_from_what_is_held(run, capsys, tmp_path):
    held = dict(zip([*NAMES, "cash"], [50_000, 0, 30_000, 24_000], strict=True))
    file = tmp_path / "my positions (2).csv"
    pd.DataFrame({"Cost": 1, "Worth (in $)": held}).to_csv(file)
    when, source = ("t=0.25", "start_wealth=100000"), (f"holdings={file}", "column=Worth (in $)")
    plain, _ = allocation(capsys, run, *when, "wealth=104000")
    free, err = allocation(capsys, run, *when, *source)
    assert (err, free["cost"]) == ("", None) and free["held"] == pytest.approx(held)
    assert free["trades"] == pytest.approx({k: plain["amounts"][k] - held[k] for k in held})
    paid, _ = allocation(capsys, run, *when, *source, "cost=0.01")
    assert paid["cost"] == pytest.approx(0.01 * sum(abs(free["trades"][name]) for name in NAMES))
    assert sum(paid["trades"].values()) == pytest.approx(-paid["cost"], rel=1e-3)
    weights = "holdings={gspc:0.5,scripta:0,11:0.25,cash:0.25}"
    assert main(["allocate", f"run={run}", *when, weights, "wealth=104000"]) == 0
    assert "52,000.00" in capsys.readouterr().out


def test_a_policy_that_plans_for_costs_trades_once(prices, tmp_path, capsys, no_reports):
    keys = ["env=market", f"env.prices={prices}", "env.cash_rate=0.02", "env.cost=0.01", *QUICK]
    assert main(["train", *keys, "eval_paths=256", f"hydra.run.dir={tmp_path}"]) == 0
    assert "with 100% in cash" in allocation(capsys, tmp_path)[1]
    held = "holdings={gspc:100000,scripta:0,11:0,cash:0}"
    first, err = allocation(capsys, tmp_path, held, "start_wealth=100000")
    traded = sum(abs(first["trades"][name]) for name in NAMES)
    assert not err and first["cost"] == pytest.approx(0.01 * traded, rel=0.02) and traded > 0
    assert sum(first["amounts"].values()) == pytest.approx(100_000 - first["cost"])
    pd.Series(first["weights"], name="weight").to_csv(file := tmp_path / "held.csv")
    assert main(["allocate", f"run={tmp_path}", f"holdings={file}"]) == 0
    assert "No trade is worth making" in capsys.readouterr().out


def test_allocate_warns_outside_what_training_covered(run, capsys):
    result, err = allocation(capsys, run, "t=0.25", "wealth=3")
    assert "outside what training covered" in err and "extrapolates" in err
    assert not result["covered"]
    result, err = allocation(capsys, run, "t=0.25", "wealth=104000")
    assert "neither gained nor lost" in err and "start_wealth=" in err
    assert result["weights"] == allocation(capsys, run, "t=0.25")[0]["weights"]


@pytest.mark.parametrize(
    ("command", "key", "message"),
    [
        ("allocate", "t=3", "years since the start"),
        ("allocate", "wealth=-5", "wealth must be positive"),
        ("allocate", "format=xml", "table, json"),
        ("allocate", "cost=0.001", "add holdings"),
        ("allocate", "holdings={GSPX:1,cash:2}", "'GSPX' (for ^GSPC?)"),
        ("export", "out=policy.pt", ".onnx"),
    ],
)
def test_bad_keys_are_named(run, capsys, command, key, message):
    assert main([command, f"run={run}", key]) == 2
    assert message in capsys.readouterr().err


def test_a_risk_aversion_in_the_wrong_unit_is_called_out():
    with pytest.warns(ctrsq.CtrsqWarning, match="oce.alpha=3e-05"):
        warn_of_money_unit(ctrsq.Portfolio(x0=100_000), ctrsq.MeanVariance(1.0))


def test_backtest_writes_a_page_and_resumes_from_its_folder_alone(
    prices, tmp_path, capsys, monkeypatch
):
    keys = [f"env.prices={prices}", "oce=cvar", "jobs=1", *QUICK, f"hydra.run.dir={tmp_path}"]
    assert main(["backtest", *keys, "cost=0.002", "env.cost=0.003"]) == 2
    assert "one cost" in capsys.readouterr().err
    assert main(["backtest", *keys]) == 0
    out, err = capsys.readouterr()
    assert "Minimum variance" in out and "52 periods a year" in out and "Folds 2/2" in err
    page, weights = ((tmp_path / name).read_text() for name in ("report.html", "weights.csv"))
    assert "&lt;script&gt;" in page and "<script>" not in page
    assert "plans for them" in page and "2 of 2 folds did NOT converge" in page
    for name in ("folds/0001.pt", "weights.csv"):
        (tmp_path / name).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", legacy := io.TextIOWrapper(io.BytesIO(), "gbk"))
        assert main(["backtest", f"resume={tmp_path}", "oce=cvar", "env.steps=4"]) == 0
    assert b"Sharpe ratio less" in legacy.buffer.getvalue()
    assert b"\\" not in legacy.buffer.getvalue().partition(b"Run folder")[0]
    assert (tmp_path / "weights.csv").read_text() == weights
    (tmp_path / "free.yaml").write_text("defaults: [backtest, _self_]\ncost: 0")
    assert main(["backtest", f"resume={tmp_path}", f"-cd={tmp_path}", "-cn=free"]) == 2
    assert main(["backtest", *keys, "cost=0"]) == 2
    assert "differs in: cost" in capsys.readouterr().err


def test_frontier_trades_return_for_risk(prices, tmp_path):
    keys = ["env=market", f"env.prices={prices}", "env.mu=[0.03,0.08,0.15]", *QUICK]
    assert main(["frontier", *keys, "values=[20,1]", f"hydra.run.dir={tmp_path}"]) == 0
    table = pd.read_csv(tmp_path / "frontier.csv")
    assert list(table)[-3:] == [*NAMES[:2], "'=1+1"]
    changes = table.groupby("strategy")[["mean", "std"]].diff().dropna().to_numpy()
    assert changes.shape == (2, 2) and (changes < 0).all()
    assert table.alpha.tolist() == [1, 1, 20, 20]
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")
    assert "<script>" not in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")
def test_any_env_has_a_frontier_but_only_a_portfolio_an_allocation():
    env, trainer = ctrsq.LinearQuadratic(steps=4), ctrsq.Settings(iterations=1, paths=32)
    frontier = trace_frontier(Job(env, ctrsq.MeanCVaR(0.2), trainer=trainer), [0.5])
    assert frontier.parameter == "weight"
    with pytest.raises(ctrsq.CtrsqError, match="portfolio or a market"):
        allocate(frontier.points[0.5].policy, None)
    with pytest.raises(ctrsq.CtrsqError, match="no risk aversion"):
        trace_frontier(Job(env, ctrsq.Linear()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 1e9}, "limit of 100,000 steps"),
        ({"horizon": 1e308}, "limit of 100,000 steps"),
        ({"horizon": 1e308, "steps": 4, "resample": True}, "Too few rows"),
        ({"warmup": 1e308}, "Too few rows"),
        ({"window": 1e308}, "Too few rows"),
        ({"cash_rate": 1e9}, "is huge"),
        ({"seed": 10**400}, "finite number"),
    ],
)
def test_a_huge_size_is_refused_before_it_is_allocated(options, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        ctrsq.backtest(random_prices(), ctrsq.MeanVariance(), **options)
