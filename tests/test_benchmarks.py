import json
import time
from itertools import islice

import pytest
import torch

from ctrsq.benchmarks import solvers
from ctrsq.benchmarks.harness.jobs import Folder, Measurement
from ctrsq.benchmarks.harness.meters import Clock
from ctrsq.benchmarks.main import main
from ctrsq.benchmarks.speed import heat, judge, rollout, standings
from ctrsq.envs import Portfolio
from ctrsq.errors import CtrsqError
from ctrsq.evaluation.scoring import score_policies
from ctrsq.risk import Linear
from ctrsq.rollout import Simulator


def store(folder, name, **record):
    (folder / "jobs").mkdir(exist_ok=True)
    record = {"format_version": 1, "hardware": "a test machine", "device": "cpu", **record}
    (folder / "jobs" / f"{name}.json").write_text(json.dumps(record))


def made_up_heat(solver, *curve, seed=0):
    points = [{"seconds": seconds, "gap": gap, "se": 1e-5} for seconds, gap in curve]
    return {
        **{"row": "cvar", "solver": solver, "seed": seed, "cap": 300.0, "allowed_gap": 1e-3},
        **{"imports": 1.0, "seconds": points[-1]["seconds"], "curve": points},
        "best": min(points, key=lambda point: point["gap"]),
        "reached": next((point for point in points if point["gap"] <= 1e-3), None),
    }


def test_a_job_runs_in_its_own_process_and_is_kept(tmp_path):
    arguments = {"engine": "eager", "paths": 2000, "steps": 20, "repeats": 1, "device": "cpu"}
    job, broken = (
        Measurement("a", rollout.measure, arguments),
        Measurement("b", rollout.measure, {"engine": "eager"}),
    )
    failed, record = Folder(tmp_path).run([broken, job])
    assert failed is None and record["mean_wealth"] == pytest.approx(1.71, abs=0.07)
    assert Folder(tmp_path).run([job]) == [record]
    with pytest.raises(CtrsqError, match="paths=2000, not 5"):
        Folder(tmp_path).run([Measurement("a", job.function, arguments | {"paths": 5})])


def test_the_race_reports_what_the_folder_holds(tmp_path, capsys):
    heats = [
        made_up_heat("ctrsq", (2, 0.1), (3, 0.005), (5, 5e-4)),
        made_up_heat("backprop", (4, 0.01), (13, 9e-4)),
        made_up_heat("ppo", (50, 0.05), (240, 0.01), (300, 0.02)),
        made_up_heat("ppo", (300, 0.03), seed=1),
        made_up_heat("sac", (100, 1e-4)),
    ]
    for number, record in enumerate(heats):
        store(tmp_path, f"race_{number}", **record)
    assert main(["race", "--folder", str(tmp_path), "--only"]) == 0
    summary = json.loads((tmp_path / "race.json").read_text())
    ratios = {r["peer"]: (r["ratio"], r["ratio_without_imports"]) for r in summary["ratios"]}
    assert ratios == {"backprop": (2.6, 3.0), "ppo": (80.0, 119.5), "sac": (None, None)}
    assert summary["format_version"] == 1
    printed = capsys.readouterr().out
    assert "never" in printed and "not in 300" in printed
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


def test_a_peer_that_never_arrives_gives_a_bound():
    heats = [made_up_heat("ctrsq", (5, 5e-4)), made_up_heat("backprop", (300, 0.01))]
    field = standings.group([record | {"hardware": "x"} for record in heats], ["cvar"])
    assert "over 60" in standings.tables(field, standings.ratios(field))


@pytest.mark.parametrize(("gap", "status"), [(0.0019, 0), (0.0021, 1)])
def test_accuracy_fails_on_one_missed_seed(tmp_path, capsys, gap, status):
    for seed, value in enumerate([1e-4, gap, 2e-4]):
        cost = {"seconds": 1.0, "episodes": 10, "peak_mb": 300}
        store(tmp_path, f"accuracy_lq_{seed}", row="lq", seed=seed, gap=value, se=0.0, **cost)
    assert main(["accuracy", "--folder", str(tmp_path), "--rows", "lq", "--seeds", "3"]) == status
    assert f"| {gap} | 0.0002 |" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["accuracy", "--seeds", "0"], "--seeds"),
        (["accuracy", "--rows"], "--rows"),
        (["race", "--only", "--cap", "-1"], "--cap"),
        (["scaling", "--device", "abacus"], "--device"),
        (["race", "--only"], "format version"),
    ],
)
def test_bad_input_is_named(tmp_path, capsys, arguments, cause):
    store(tmp_path, "race_from_the_future", format_version=2)
    assert main([*arguments, "--folder", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err


def test_the_clock_leaves_out_pauses(monkeypatch):
    now = [10.0]
    monkeypatch.setattr(time, "process_time", lambda: now[0])
    clock = Clock()
    start = clock()
    with clock.paused():
        now[0] += 100
    now[0] += 3
    assert clock() - start == pytest.approx(3)


def test_a_heat_confirms_its_best_snapshot_on_fresh_paths(monkeypatch):
    def scripted(task):
        for rate in (0.5, float("nan"), 1.0, 0.8):
            yield lambda rate=rate: lambda state: torch.full_like(state.x[:, :1], rate)

    monkeypatch.setattr(solvers, "load", lambda name: scripted)
    monkeypatch.setattr(heat, "FIRST_SNAPSHOT", 0.0)
    monkeypatch.setattr(heat, "SNAPSHOT_RATIO", 1.0)
    monkeypatch.setattr(judge, "CONFIRM_PATHS", 20_000)
    result = heat.run("scripted", "execution", 10, 0, 1e9, "cpu", None)
    _, screened, _ = result["curve"]  # the snapshot with NaN has no gap
    assert result["best"]["seconds"] == screened["seconds"]
    assert 0 < abs(result["best"]["gap"] - screened["gap"]) < 6 * screened["se"]
    assert result["reached"] is None


@pytest.mark.parametrize(("name", "pieces"), [("backprop", 5), ("ppo", 5), ("sac", 15)])
def test_peers_learn_and_their_snapshots_stay_frozen(name, pieces):
    if name != "backprop":
        pytest.importorskip("stable_baselines3")
    env, risk = Portfolio(steps=2, min_weight=0), Linear()
    training = solvers.load(name)(solvers.Entry(env, risk, 1.2, 0, "cpu", lambda: 0.0, "cvar"))
    first = next(training)()
    state = Simulator(env).start(1)
    action = first(state)
    *_, snapshot = islice(training, pieces)
    assert torch.equal(first(state), action)
    scores = score_policies(env, risk, {"first": first, "last": snapshot()}, paths=2048)
    gain, se = scores["last"].minus(scores["first"])
    assert gain > 3 * se


def test_torchsde_solves_the_same_problem():
    pytest.importorskip("torchsde")
    own, peer = (rollout.prepare(engine, 20_000, 20, "cpu")() for engine in ("eager", "torchsde"))
    assert peer.mean().item() == pytest.approx(own.mean().item(), abs=0.04)
    assert peer.std().item() == pytest.approx(own.std().item(), rel=0.15)


def test_scaling_compares_each_size_with_the_first(tmp_path, capsys):
    for steps, seconds in ((50, 2.0), (1000, 3.0)):
        store(tmp_path, f"scaling_grid_{steps}", steps=steps, seconds=seconds)
    assert main(["scaling", "--folder", str(tmp_path), "--only", "grid"]) == 0
    assert "1.50" in capsys.readouterr().out
