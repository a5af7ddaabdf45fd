"""Simulated logs, learning from them by either route, and the warnings about a log."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ctrsq
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.benchmarks.problems.logged import steep
from ctrsq.cli.main import main
from ctrsq.evaluation.gap import measure_gap
from ctrsq.logs import holdout
from ctrsq.logs.files.format import read_log
from ctrsq.logs.files.reading import log_of, missing_ends
from ctrsq.logs.files.recording import simulate_log
from ctrsq.logs.learner import LogLearner
from ctrsq.logs.summary import LEAST_VARIATION, MOST_OUTSIDE, from_log
from ctrsq.logs.support import Support

pytestmark = [
    pytest.mark.filterwarnings("ignore:The run has not converged"),
    pytest.mark.usefixtures("short_reports"),
]

MV, ENV = ctrsq.MeanVariance(), ctrsq.Portfolio(steps=8)
QUICK = ctrsq.Settings(iterations=3, paths=64)


class Steep(ctrsq.Env):
    """The contract alone, with neither dynamics nor a running reward."""

    def __init__(self):
        super().__init__([2.0], 1.0, 25, actions=ctrsq.Reals(1))

    def terminal_reward(self, x):
        return -8 * x[:, 0] ** 2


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


def test_on_the_direct_route_held_out_episodes_decide_the_estimate_and_not_the_policy():
    log = simulate_log(ENV, MV, episodes=500, stamps=10)
    held = np.repeat(holdout.held_out(log), np.diff(log.starts))
    other = replace(log, x=np.where(held[:, None], log.x * (1 + log.t[:, None] / 10), log.x))
    direct = replace(QUICK, increments="observed")
    first, second = (
        ctrsq.train(ENV, MV, data=data, trainer=direct, eval_paths=64).summary
        for data in (log, other)
    )
    assert first["parameters"] == second["parameters"]
    assert (first["log"]["route"], first["log"]["held_out"]) == ("direct", 50)
    assert second["objective"] > first["objective"] + 0.05
    assert first["scored_on"] == "held-out episodes" and first["gap"] is None
    assert first["under_env_model"]["gap"] > 0


def test_a_log_alone_gives_a_good_policy_and_an_interval_that_holds_its_score(tmp_path):
    case = steep()
    actor = case.logging_policy(0)
    log = simulate_log(case.env, case.risk, episodes=2000, actor=actor, regular=True)
    trainer = ctrsq.Settings(paths=64)
    result = ctrsq.train(Steep(), case.risk, data=log, trainer=trainer, run_dir=tmp_path)
    summary, best = json.loads((tmp_path / "summary.json").read_text()), case.solve(None)
    truth = best.value - measure_gap(case.env, case.risk, result.policy, best)[0]
    assert truth > -0.16 and summary["under_env_model"] is None
    assert abs(summary["objective"] - truth) < 2.5 * summary["objective_se"] < 0.01
    assert summary["log"]["improvement"] == pytest.approx(truth + 1.61, abs=0.12)
    assert summary["log"]["route"] == "fitted" and summary["martingale"]["p_value"] > 0.001
    assert "Lead over the logging policy" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_policy_stays_near_a_narrow_log_whatever_the_fit_promises():
    """On the log, the reward rises with the action for ever."""
    env = Steep()
    env.steps, vars(env)["terminal_reward"] = 4, lambda x: x[:, 0]
    system, noise = ctrsq.LinearQuadratic(x0=2.0, steps=4), torch.Generator().manual_seed(0)

    def actor(state):
        return 1 + 0.2 * torch.randn(state.x.shape, generator=noise, dtype=state.x.dtype)

    log = replace(simulate_log(system, MV, episodes=1000, actor=actor, regular=True), reward=None)
    result = ctrsq.train(env, ctrsq.Linear(), data=log, trainer=replace(QUICK, iterations=48))
    assert result.policy.act(0.0, [[2.0]]).item() == pytest.approx(1.4, abs=0.25)
    assert any("held at the edge" in doubt for doubt in result.summary["doubts"])


def test_a_run_on_fitted_transitions_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("ctrsq.api.file_reports", lambda folder: [])
    env = Steep()
    env.steps, system = 2, ctrsq.LinearQuadratic(x0=2.0, steps=2)
    given = {"data": simulate_log(system, MV, episodes=200, regular=True, spread=3)}
    whole = ctrsq.train(env, MV, trainer=replace(QUICK, iterations=4), **given).summary
    ctrsq.train(env, MV, trainer=replace(QUICK, iterations=3), run_dir=tmp_path, **given)
    resumed = ctrsq.train(env, MV, trainer=replace(QUICK, iterations=4), resume=tmp_path, **given)
    assert whole["objective"] is not None
    assert all(resumed.summary[key] == whole[key] for key in ("value", "objective", "log"))


def test_a_small_log_is_not_scored():
    log = logged(lambda x, z: z, episodes=30)
    summary = ctrsq.train(ENV, MV, data=log, trainer=QUICK, eval_paths=64).summary
    assert summary["objective"] is None and "30 episodes are too few" in summary["scoring_error"]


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
    states = support.states.at(slice(200))
    strange, untried = support.outside(states, weights(lambda x, z: 0.2 + 0 * x)(states))
    assert strange == 0 and untried < MOST_OUTSIDE
    assert support.outside(states, weights(lambda x, z: -3 + 0 * x)(states))[1] > 0.9
    assert support.outside(states._replace(x=states.x + 1), support.actions[:200])[0] > 0.9


def table_of(log):
    episode = np.repeat(np.arange(len(log.starts) - 1), np.diff(log.starts))
    return pd.DataFrame({"episode": episode, "t": log.t, "x0": log.x[:, 0], "a0": log.a[:, 0]})


def test_a_dated_log_under_its_own_labels_trains_as_the_plain_one(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [])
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
    assert result.summary["objective"] is None


def test_both_warnings_reach_the_user():
    log = logged(lambda x, z: 0.5 + 0.005 * z, episodes=300)
    with pytest.warns(ctrsq.CtrsqWarning, match="vary too little"):
        result = ctrsq.train(ENV, MV, data=log, trainer=QUICK, eval_paths=64)
    assert result.summary["objective"] is None
    far = ctrsq.Portfolio(x0=5.0, steps=8)
    with pytest.warns(ctrsq.CtrsqWarning, match="region that the log covers"):
        result = ctrsq.train(far, MV, data=logged(lambda x, z: z), trainer=QUICK, eval_paths=64)
    assert "extrapolation" in result.summary["scoring_error"]


@pytest.mark.parametrize("states", [1, 2])
def test_curves_in_several_states_leave_no_estimate(states, gpu):
    """On the stand-in GPU, to which the curves must move too."""
    system = Formulas(
        [0.0] * states,
        1.0,
        8,
        ctrsq.Reals(1),
        drift=lambda t, x, a: a - 3 * torch.sin(3 * x),
        diffusion=noise_of(*[0.7] * states),
        reward=lambda t, x, a: x[:, 0] - a[:, 0] ** 2,
    )
    generator = torch.Generator().manual_seed(0)

    def actor(state):
        return torch.empty_like(state.x[:, :1]).normal_(generator=generator)

    log = simulate_log(system, MV, episodes=400, actor=actor, regular=True)
    learner = LogLearner(system, ctrsq.Linear(), device="cuda", settings=QUICK, log=log)
    learner.step()
    fields = from_log(learner)
    assert ("objective" in fields) == (states == 1)
    assert ("nonlinear in several states" in fields.get("scoring_error", "")) == (states == 2)
