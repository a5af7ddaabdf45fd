"""Simulated logs, the hold-out split, the off-policy estimate, and the warnings about a log."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import ctrsq
from ctrsq.cli.main import main
from ctrsq.evaluation import holdout
from ctrsq.evaluation.identification import functions, optimum
from ctrsq.evaluation.off_policy import estimate_value
from ctrsq.evaluation.recording import simulate_log
from ctrsq.evaluation.references.mean_variance import exact_objective
from ctrsq.evaluation.support import Support
from ctrsq.rollout import State
from ctrsq.rollout.log_env import log_of, missing_ends
from ctrsq.rollout.log_file import Log, read_log
from ctrsq.runs.evidence import LEAST_VARIATION, MOST_OUTSIDE

pytestmark = pytest.mark.filterwarnings("ignore:The run has not converged")

MV, ENV = ctrsq.MeanVariance(), ctrsq.Portfolio(steps=20)
QUICK = ctrsq.Settings(iterations=3, paths=64)


class Contract(ctrsq.Env):
    def terminal_reward(self, x):
        return -(x[:, 0] ** 2) / 2


def weights(rule):
    generator = torch.Generator().manual_seed(0)

    def act(state):
        first = rule(state.x, torch.randn(state.x.shape, generator=generator, dtype=state.x.dtype))
        return torch.cat([first, 1 - first], 1)

    return act


def logged(rule, episodes=1000):
    return simulate_log(ENV, MV, episodes=episodes, stamps=10, actor=weights(rule))


def test_simulate_writes_irregular_episodes_of_unequal_length(tmp_path):
    options = ["env=lq", "episodes=200", "stamps=9", "min_stamps=4", "unfinished=0.3"]
    command = ["simulate", *options, f"out={tmp_path / 'a log.csv'}"]
    assert main(command) == 0
    log = read_log(tmp_path / "a log.csv", 1, 1)
    lengths, ends = np.diff(log.starts), log.t[log.starts[1:] - 1]
    assert len(lengths) == 200 and lengths.max() == 9 and len(set(lengths)) > 4
    assert 0.2 < (ends < 1).mean() < 0.4 and len(set(log.t)) > 500
    assert log.reward[0] == pytest.approx(-(1 + log.a[0, 0] ** 2) / 2)
    assert main(command) == 2  # it never overwrites


@pytest.mark.parametrize("options", [{"stamps": 1}, {"min_stamps": 51}, {"unfinished": 2}], ids=str)
def test_bad_sizes_are_named(options):
    with pytest.raises(ctrsq.CtrsqError, match=next(iter(options))):
        simulate_log(ENV, MV, **options)


def test_held_out_episodes_decide_the_estimate_and_play_no_part_in_training():
    log = simulate_log(ENV, MV, episodes=500, stamps=10)
    held = np.repeat(holdout.held_out(log), np.diff(log.starts))
    other = Log(log.starts, log.t, np.where(held[:, None], log.x + log.t[:, None], log.x), log.a)
    first, second = (
        ctrsq.train(ENV, MV, data=data, trainer=QUICK, eval_paths=64).summary
        for data in (log, other)
    )
    assert first["parameters"] == second["parameters"] and first["log"]["held_out"] == 50
    assert first["objective"] != second["objective"]
    assert first["scored_on"] == "held-out episodes" and first["gap"] is None
    assert first["under_env_model"]["gap"] > 0


def test_a_log_needs_no_dynamics_and_the_report_says_what_it_rests_on(tmp_path):
    log = simulate_log(ctrsq.LinearQuadratic(), ctrsq.Linear(), episodes=400, stamps=10)
    env = Contract([1.0], 1.0, discount=0.5, actions=ctrsq.Reals(1))
    ctrsq.train(env, ctrsq.Linear(), data=log, trainer=QUICK, run_dir=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["under_env_model"] is None and summary["objective_se"] > 0
    assert summary["martingale"]["episodes"] == 40
    assert "40 held-out episodes" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_small_log_is_used_whole_and_not_scored():
    log = logged(lambda x, z: z, episodes=30)
    summary = ctrsq.train(ENV, MV, data=log, trainer=QUICK, eval_paths=64).summary
    assert summary["objective"] is None and summary["log"]["held_out"] == 0


@torch.no_grad()
def test_the_estimate_corrects_a_wrong_guess_and_its_interval_covers():
    env, risk, budget = ctrsq.Portfolio(steps=10), ctrsq.MeanVariance(), 1.3
    wrong = optimum(env) * torch.tensor([2.0, 1, 1, 1, 0.25, 1, 1, 1])
    value, q = functions(env, risk, wrong)
    q.scales.center[:2], q.scales.outcome_spread = torch.tensor([1.1, -budget]), torch.tensor(0.3)
    truth = exact_objective(env, risk, lambda s: q(s._replace(net_reward=s.t * 0 - budget)).mode)
    start = State.start(wrong.new_ones(1, 1))._replace(net_reward=wrong.new_tensor([-budget]))
    log = simulate_log(env, risk, episodes=24_000, stamps=16, actor=weights(lambda x, z: 1.5 * z))
    steps, _ = holdout.transitions(env, log, np.ones(24_000, bool), budget, wrong)
    values, errors = torch.tensor(
        [
            estimate_value(env, value, q, risk, start, part, torch.arange(400))
            for part in steps.split(60)
        ]
    ).T
    assert abs(budget + value(start).value.item() - truth) > 3 * errors.median()
    assert ((values - truth).abs() < 1.96 * errors).sum() >= 52  # of 60
    assert errors.median().item() == pytest.approx(values.std().item(), rel=0.35)


@pytest.mark.parametrize(
    ("rule", "varied"),
    [
        (lambda x, z: 0.5 + 0 * z, False),
        (lambda x, z: 0.5 + 0.005 * z, False),
        (lambda x, z: 3 * torch.sin(4 * x), False),
        (lambda x, z: 0.5 + 0.3 * z, True),
        (lambda x, z: 0.5 + z.sign() * (z.abs() > 1.6), True),
    ],
    ids=["constant", "nearly constant", "a function of the state", "random", "random at times"],
)
def test_actions_must_vary_given_the_state(rule, varied):
    assert (Support(ENV, logged(rule)).variation() >= LEAST_VARIATION) == varied


def test_a_policy_must_stay_among_the_logged_actions():
    support = Support(ENV, logged(lambda x, z: 0.5 + 0.3 * z))
    assert support.outside(weights(lambda x, z: 0.2 + 0 * x)) < MOST_OUTSIDE
    assert support.outside(weights(lambda x, z: -3 + 0 * x)) > 0.9


def table_of(log):
    episode = np.repeat(np.arange(len(log.starts) - 1), np.diff(log.starts))
    return pd.DataFrame({"episode": episode, "t": log.t, "x0": log.x[:, 0], "a0": log.a[:, 0]})


def test_a_dated_log_under_its_own_labels_trains_as_the_plain_one(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ctrsq.cli.train.file_reports", lambda folder: [])
    env = ctrsq.LinearQuadratic(horizon=2.0, steps=2)
    plain = table_of(simulate_log(env, MV, episodes=40, stamps=5))
    plain["t"] = np.tile([0, 0.25, 0.5, 1.5, 2], 40)
    dates = pd.Timestamp("2024-05-06") + pd.to_timedelta(plain["t"], "h")
    dated = plain.assign(t=dates.dt.strftime("%d/%m/%Y %H:%M")).rename(columns={"x0": "level"})
    dated.to_csv(tmp_path / "log.csv", index=False)
    keys = ["env=lq", "env.horizon=2", f"data={tmp_path / 'log.csv'}", "columns={x0:level}"]
    keys += ["env.steps=2", "trainer.iterations=3", "trainer.paths=64", "eval_paths=64"]
    command = ["train", *keys, f"hydra.run.dir={tmp_path / 'run'}"]
    assert main(command) == 2 and "Set date_order" in capsys.readouterr().err
    assert main([*command, "date_order=dmy", "time_unit=hour"]) == 0
    reading = {"columns": {"x0": "level"}, "date_order": "dmy"}
    with pytest.warns(ctrsq.CtrsqWarning, match="taken for the horizon, 2"):
        policy = ctrsq.train(env, MV, data=dated, trainer=QUICK, eval_paths=64, **reading).policy
    assert policy.value == ctrsq.load(tmp_path / "run").value
    assert log_of(env, dated, time_unit="hour", **reading).t.tolist() == plain["t"].tolist()
    values = [
        ctrsq.evaluate_policy(env, MV, lambda t, x: -x, data=data, iterations=2, **options).value
        for data, options in ((plain, {}), (dated, reading | {"time_unit": "hour"}))
    ]
    assert values[0] == values[1]
    with pytest.warns(ctrsq.CtrsqWarning, match="may lack its last row"):
        log_of(env, dated.dropna(), time_unit="episode", **reading)
    with pytest.raises(ctrsq.CtrsqError, match="time_unit says how to read a log"):
        ctrsq.train(env, MV, time_unit="hour")


def test_columns_may_have_the_envs_own_names():
    rows = {"episode": 0, "t": [0, 1], "price_move": [0, 3], "inventory": [1, 2], "selling_rate": 4}
    assert log_of(ctrsq.Execution(), pd.DataFrame(rows)).x.tolist() == [[1, 0], [2, 3]]
    rows = {"episode": 0, "t": [0, 1], "asset 2": 0.75, "asset 1": 0.25, "wealth": [1, 2]}
    assert log_of(ENV, pd.DataFrame(rows)).a[0].tolist() == [0.25, 0.75]


def test_a_log_without_its_last_rows_is_named_and_doubted():
    env = ctrsq.LinearQuadratic(steps=2)
    log = simulate_log(env, MV, episodes=150, stamps=20, unfinished=0.9)
    assert missing_ends(log, 1.0) is None
    whole = simulate_log(env, MV, episodes=150, stamps=20)
    assert missing_ends(whole, 1.0001) is None and "cut off" in missing_ends(whole, 1.1)
    with pytest.warns(ctrsq.CtrsqWarning, match="^Every episode seems to lack its last row"):
        result = ctrsq.train(env, MV, data=table_of(whole).dropna(), trainer=QUICK, eval_paths=64)
    assert any("lack its last row" in doubt for doubt in result.summary["doubts"])


def test_both_warnings_reach_the_user():
    log = logged(lambda x, z: 0.5 + 0.005 * z, episodes=300)
    with pytest.warns(ctrsq.CtrsqWarning, match="vary too little"):
        ctrsq.train(ENV, MV, data=log, trainer=QUICK, eval_paths=64)
    far = ctrsq.Portfolio(x0=5.0, steps=20)
    with pytest.warns(ctrsq.CtrsqWarning, match="region that the log covers"):
        ctrsq.train(far, MV, data=logged(lambda x, z: z), trainer=QUICK, eval_paths=64)
