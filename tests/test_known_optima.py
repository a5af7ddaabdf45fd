"""The hard rows and the random draws: their solvers, their scoring and their commands."""

import json
import math
from types import SimpleNamespace

import pytest
import torch

import ctrsq
from ctrsq.benchmarks.harness import optima, trials
from ctrsq.benchmarks.harness.jobs import Folder
from ctrsq.benchmarks.main import main
from ctrsq.benchmarks.problems import draws, families
from ctrsq.benchmarks.problems.dice import Dice
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.benchmarks.problems.hard import RACED, ROWS
from ctrsq.benchmarks.problems.lattice import Lattice
from ctrsq.benchmarks.problems.regulator import Regulator
from ctrsq.benchmarks.problems.solution import Solved
from ctrsq.references.best_constant import constant
from ctrsq.rollout import Simulator

ONE = torch.ones(1, 1, dtype=torch.float64)
SMALL = Regulator(ONE[0], 1.0, 5, ONE / 2, ONE, ONE / 2, ONE, ONE / 2, ONE, 0 * ONE[0])


def on_a_grid(env, risk, ranges, points):
    return Solved(env, risk, Lattice(env, risk, ranges, (-8.0, 8.0), points).solve())


@pytest.mark.parametrize("row", ["signals", "washboard", "wells"])
def test_a_solver_finds_its_rows_stated_optimum(row):
    found = ROWS[row].solved().solution.optimum
    assert found == pytest.approx(ROWS[row].optimum, abs=5e-4 * ROWS[row].gain)


@pytest.mark.parametrize("risk", [ctrsq.Linear(), ctrsq.Exponential(0.3)], ids=repr)
def test_the_grid_and_the_recursion_agree(risk):
    exact = Solved(SMALL.env(), risk, SMALL.solve(risk))
    gridded = on_a_grid(SMALL.env(), risk, [(-5.0, 5.0)], [201])
    assert gridded.solution.optimum == pytest.approx(exact.solution.optimum, abs=2e-3)
    assert gridded.best_constant().item() == pytest.approx(exact.best_constant().item(), abs=0.02)
    value, se = exact.score(exact.optimal_policy, 1000)
    assert value == pytest.approx(exact.solution.optimum, abs=1e-5 + 4 * se) and se < 1e-3


def test_scores_are_unbiased_and_their_errors_honest_with_many_noises():
    solved = families.regulator(Dice(0)).solve(ctrsq.Linear(), {})
    values, errors = torch.tensor([solved.score(solved.optimal_policy, 32, s) for s in range(30)]).T
    assert values.std().item() == pytest.approx(errors.mean().item(), rel=0.4)
    assert values.mean().item() == pytest.approx(solved.solution.optimum, abs=errors.mean().item())


def test_a_policy_is_scored_at_its_own_budget():
    """Doing nothing gives an outcome that is normal, with mean 0 and variance 1/4."""
    methods = {"drift": lambda t, x, a: a, "diffusion": noise_of(0.5)}
    methods |= {"reward": lambda t, x, a: -(a[:, 0] ** 2), "terminal_reward": lambda x: x[:, 0]}
    env = Formulas([0.0], 1.0, 3, ctrsq.Reals(1), **methods)
    solved = on_a_grid(env, ctrsq.MeanVariance(2.0), [(-3.0, 3.0), (-3.0, 3.0)], [31, 31])
    value, se = solved.score(constant(torch.zeros(1)), 20_000)
    assert value == pytest.approx(-0.25, abs=4 * se) and se < 0.005
    assert solved.score(constant(torch.tensor([math.inf])), 10) == (-math.inf, math.inf)


def test_an_aversion_that_only_rare_paths_would_feel_is_lowered():
    def solve(risk, tables):
        solution = SMALL.solve(ctrsq.Linear())
        ruinous = getattr(risk, "alpha", 0) > 0.1
        return Solved(SMALL.env(), risk, solution._replace(optimum=solution.optimum - 99 * ruinous))

    assert 0.05 <= draws._averse(solve, 0.5, {}).risk.alpha <= 0.1


def test_a_disguise_changes_only_the_units():
    _, plain, disguise, _ = draws.draw(33)  # tracking, in wild units
    action = torch.full((7,), 0.5, dtype=torch.float64)
    seen = constant(action * disguise.action_units)
    outcomes = []
    for env, actor in ((disguise.env(plain.env), seen), (plain.env, disguise.plain_policy(seen))):
        simulator = Simulator(env, dtype=torch.float64)
        outcomes.append(simulator.outcomes(actor, simulator.start(8)))
    assert outcomes[0] == pytest.approx(outcomes[1] * disguise.money, rel=1e-5)


@pytest.mark.parametrize("seed", [3, 11, 19], ids=["limits", "costs", "jumps"])
def test_a_disguise_keeps_exact_steps_jumps_and_limits(seed, monkeypatch):
    monkeypatch.setattr(Lattice, "solve", lambda self, tables: None)
    saved = {"risk": ctrsq.Linear().spec(), "tables": {}}
    _, plain, disguise, _ = draws.draw(seed, saved)
    units = torch.tensor([30.0, 0.02]).double()[-len(plain.env.x0) :]
    disguise = type(disguise)(0 * units, units.diag(), units[-1:], money=7.0, time=3.0)
    seen, outcomes = constant(0.1 * disguise.action_units), []
    for env, actor in ((disguise.env(plain.env), seen), (plain.env, disguise.plain_policy(seen))):
        simulator = Simulator(env, dtype=torch.float64)
        outcomes.append(simulator.outcomes(actor, simulator.start(16)))
    assert outcomes[0] == pytest.approx(outcomes[1] * 7, rel=1e-5)


def test_the_best_hedge_of_a_call_with_costs_attains_its_stated_price():
    solved = RACED["call-costs"].solved()
    assert solved.solution.optimum == pytest.approx(-3.005, abs=5e-4)
    assert solved.score(solved.optimal_policy, 512)[0] == pytest.approx(-3.005, abs=0.002)


def test_an_optimum_is_solved_once_and_a_trial_is_judged_by_it(tmp_path, monkeypatch):
    optima.prepare(Folder(tmp_path), [33, "washboard"])
    monkeypatch.setattr(Lattice, "_induce", None)
    optima.prepare(Folder(tmp_path, redo=True), ["washboard"])
    assert optima.load(tmp_path, "washboard")[2].value == pytest.approx(-16.33, abs=0.02)
    plain, disguise, optimum = optima.load(tmp_path, 33)
    policy = constant(plain.best_constant() * disguise.action_units)
    summary = {"converged": True, "gap_estimate": 3 * disguise.money}
    result = SimpleNamespace(policy=policy, summary=summary)
    monkeypatch.setattr(ctrsq, "train", lambda *problem, **options: result)
    record = trials.random(33, "cpu", tmp_path)
    assert record["gap"] == pytest.approx(optimum.gain, rel=0.05) and record["optimum_confirmed"]
    assert record["gap_estimate"] == pytest.approx(3)


def test_an_optimum_is_the_better_of_the_grid_and_its_policy():
    low, noisy, high = (
        optima.Optimum("", "", 1.0, s, 0.001, 0.0, 1.0) for s in (1.02, 1.002, 0.98)
    )
    assert (low.value, noisy.value, high.value) == (1.02, 1.0, 1.0)
    assert low.confirmed and noisy.confirmed and not high.confirmed


def store(folder, name, gap, converged, estimate=None, **arguments):
    record = {"format_version": 1, "hardware": "a test machine", "device": "cpu", **arguments}
    record |= {"gap": gap, "se": 0.001, "gain": 2.0, "spread": 0.5, "converged": converged}
    record |= {"gap_estimate": estimate, "gap_estimate_se": None, "optimum_confirmed": True}
    record |= {"seconds": 2, "train_seconds": 1, "peak_mb": 300, "description": "", "risk": ""}
    (folder / "jobs").mkdir(exist_ok=True)
    (folder / "jobs" / f"{name}.json").write_text(json.dumps(record))


def table(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_the_random_report_sets_the_claims_against_the_truth(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(optima, "prepare", lambda folder, names: None)
    runs = [(0.01, True), (0.01, False), (0.1, True, 0.02), (0.06, False, 0.1), (None, False)]
    for draw, run in enumerate(runs, 5):
        store(tmp_path, f"random_{draw}", *run, draw=draw)
    assert main(["random", "--folder", str(tmp_path), "--first", "5", "--draws", "5"]) == 0
    rows = table(capsys)
    assert ["all", "gain", "2 of 5", "3.00", "5.00", "diverged", "diverged"] in rows
    assert ["all", "spread", "0 of 5", "12.00", "20.00", "diverged", "diverged"] in rows
    counts = [row[1] for row in rows if len(row) == 2][2:]
    assert counts == ["1 of 5", "1 of 2", "1 of 2", "1 of 2", "0 of 5"]


@pytest.mark.parametrize(("row", "status"), [("pendulum", 0), ("wells", 1)])
def test_each_hard_row_has_its_own_allowance(tmp_path, capsys, monkeypatch, row, status):
    monkeypatch.setattr(optima, "prepare", lambda folder, names: None)
    store(tmp_path, f"hard_{row}_0", 0.03, True, row=row, seed=0)
    assert main(["hard", "--folder", str(tmp_path), "--rows", row, "--seeds", "1"]) == status
    assert table(capsys)[2][:3] == [row, "0", "1.50 ± 0.05"]


def test_a_run_cut_short_is_not_mixed_with_full_ones(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(optima, "prepare", lambda folder, names: None)
    store(tmp_path, "hard_wells_0", 0.01, True, row="wells", seed=0, iterations=8)
    command = ["hard", "--folder", str(tmp_path), "--rows", "wells", "--seeds", "1"]
    assert main([*command, "--iterations", "8"]) == 0
    assert main(command) == 2
    assert "measured with iterations=8" in capsys.readouterr().err
    _, record = trials.train(SMALL.env(), ctrsq.Linear(), 0, "cpu", iterations=1)
    assert record["iterations"] == 1


@pytest.mark.parametrize(("push", "runaways"), [(0.0, 0), (-40.0, 50)])
def test_runaways_are_counted(monkeypatch, tmp_path, push, runaways):
    solved = Solved(SMALL.env(), ctrsq.Linear(), None)
    optimum = optima.Optimum("", "", -2.0, -2.0, 0.0, -3.0, 1.0)
    monkeypatch.setattr(optima, "load", lambda folder, row: (solved, None, optimum))
    monkeypatch.setattr(trials.storage, "read", lambda path, kind: {"policy": push})
    monkeypatch.setattr(ctrsq.Policy, "from_data", lambda data: constant(torch.tensor([data])))
    assert trials.runaways("row", 0, 50, tmp_path)["runaways"] == runaways


@pytest.mark.parametrize(("objective", "status"), [(-1.92, 0), (-1.94, 1), (None, 1)])
def test_a_desk_is_held_to_its_target(tmp_path, capsys, objective, status):
    arguments = {"row": "heston-50", "seed": 0, "paths": 1_000_000, "objective": objective}
    store(tmp_path, "desks_heston-50_0", None, True, **arguments)
    command = ["desks", "--folder", str(tmp_path), "--rows", "heston-50", "--seeds", "1"]
    assert main(command) == status
    assert table(capsys)[2][4] == ["yes", "MISS"][status]
