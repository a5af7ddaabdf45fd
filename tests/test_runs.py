"""ctrsq.train and ctrsq.load: the folder, resuming, and the verdict."""

import json
import os
import shutil
import signal
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq import CtrsqError, CtrsqWarning, Settings, storage
from ctrsq.learning import Diverged
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.runs.events import Listener
from ctrsq.runs.folder import claim, read_checkpoint, read_policy_file
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("short_reports"),
]

FIELDS = "objective objective_se mean std value budget reference gap gap_se episodes train_seconds"


class Drifter(ctrsq.Env):
    """Two states, so no reference is known. It also draws from torch's global generator."""

    def __init__(self, pull=1.0):
        super().__init__([0.0, 1.0], 1.0, 5, actions=ctrsq.Box([-2.0], [2.0]))
        self.pull = pull

    def drift(self, t, x, a):
        return torch.cat([x[:, 1:], self.pull * a + 1e-3 * torch.rand(())], 1)

    def diffusion(self, t, x, a):
        return torch.full_like(x, 0.3)[:, :, None]

    def terminal_reward(self, x):
        return -x.square().sum(1)


def job(iterations=4, **changes):
    trainer = Settings(iterations=iterations, paths=16, checkpoint_every=2)
    plain = Job(ctrsq.Portfolio(steps=5), ctrsq.MeanVariance(), trainer=trainer, eval_paths=256)
    return replace(plain, **changes)


def timeless(summary):
    return {key: value for key, value in summary.items() if "seconds" not in key}


def assert_same(one, other):
    assert timeless(one.summary) == timeless(other.summary)
    first, second = (result.policy.to_data()["q"] for result in (one, other))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run_job(job(), tmp_path_factory.mktemp("runs") / "finished")


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


def test_training_is_silent_writes_nothing_and_leaves_the_process_alone(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state(), torch.get_num_threads()
    with warnings.catch_warnings():
        warnings.simplefilter("error", CtrsqWarning)
        result = ctrsq.train(ctrsq.Portfolio(steps=10), ctrsq.MeanVariance(), eval_paths=2048)
    summary = result.summary
    assert all(isinstance(summary[name], int | float) for name in FIELDS.split())
    assert summary["converged"] and summary["model"] == "structured"
    assert 0 <= summary["gap"] < 1e-3
    assert abs(summary["objective"] - summary["reference"]) < 4 * summary["objective_se"]
    assert list(summary["policies"]) == ["learned", "best_constant", "equal_weight", "optimum"]
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert torch.equal(torch.get_rng_state(), before[0]) and torch.get_num_threads() == before[1]


def test_a_folder_and_its_monitoring_change_nothing_in_the_result(finished):
    assert_same(run_job(job()), finished)
    assert json.loads((finished.folder / "summary.json").read_text()) == finished.summary


def test_the_thread_count_holds_for_the_run_alone():
    class Counter(Listener):
        def started(self, run):
            self.threads = torch.get_num_threads()

    before, counter = torch.get_num_threads(), Counter()
    run_job(job(1, threads=before + 1), listeners=[counter])
    assert (counter.threads, torch.get_num_threads()) == (before + 1, before)


def test_a_loaded_policy_acts_as_the_trained_one(finished):
    wealth = np.array([[0.8], [1.3]])
    for source in (finished.folder, str(finished.folder / "policy.pt")):
        assert torch.equal(ctrsq.load(source).act(0.5, wealth), finished.policy.act(0.5, wealth))
    stored = read_policy_file(finished.folder)
    assert ctrsq.Env.from_spec(stored["env"]).steps == 5
    assert ctrsq.RiskMeasure.from_spec(stored["risk"]).alpha == 1


@pytest.mark.parametrize(
    ("half", "changes"), [(10, {}), (4, {"env": Drifter(), "risk": ctrsq.CVaR(0.2)})]
)
def test_half_a_run_and_a_resume_equal_the_whole(tmp_path, half, changes):
    run_job(job(half, **changes), tmp_path)
    whole = job(2 * half, **changes)
    assert_same(run_job(whole, tmp_path, resume=True), run_job(whole))


def test_ctrl_c_saves_between_iterations_and_the_old_summary_is_gone(folder):
    class Impatient(Listener):
        def stepped(self, run, row):
            if row["iteration"] == 5:
                os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        run_job(job(8), folder, resume=True, listeners=[Impatient()])
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert read_checkpoint(folder)["iteration"] == 5
    assert not (folder / "summary.json").exists()
    with pytest.warns(CtrsqWarning, match="unfinished.*5 iterations"):
        ctrsq.load(folder)
    assert_same(run_job(job(8), folder, resume=True), run_job(job(8)))


def test_resuming_a_complete_run_changes_nothing(tmp_path):
    arguments = dict(vars(job(2)))
    del arguments["config"]
    first = ctrsq.train(**arguments, run_dir=tmp_path)
    before = contents(tmp_path)
    assert ctrsq.train(**arguments, resume=tmp_path).summary == first.summary
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        (job(seed=1), "seed was 0 and is now 1"),
        (job(risk=ctrsq.MeanVariance(2.0)), "oce.alpha was 1.0 and is now 2.0"),
        (job(model="mlp"), "model was Structured and is now MLP"),
        (job(trainer=Settings(iterations=9)), "trainer.paths was 16"),
        (job(3), "already made 4"),
    ],
)
def test_a_resume_refuses_changes_by_name(folder, changed, cause):
    before = contents(folder)
    with pytest.raises(CtrsqError, match=cause):
        run_job(changed, folder, resume=True)
    assert contents(folder) == before


def test_a_users_env_is_told_apart_by_its_attributes_and_has_no_reference(tmp_path):
    summary = run_job(job(1, env=Drifter()), tmp_path).summary
    assert summary["reference"] is summary["gap"] is summary["gap_se"] is None
    assert list(summary["policies"]) == ["learned", "best_constant"]
    with pytest.raises(CtrsqError, match=r"env\.pull was 1\.0 and is now 2\.0"):
        run_job(job(2, env=Drifter(pull=2.0)), tmp_path, resume=True)


def test_a_folder_is_never_overwritten_or_shared(folder):
    before = contents(folder)
    with pytest.raises(CtrsqError, match="never overwrites"):
        run_job(job(), folder)
    with claim(folder, new=False), pytest.raises(CtrsqError, match="in use"):
        run_job(job(6), folder, resume=True)
    assert contents(folder) == before


def test_missing_damaged_and_newer_files_are_named(folder, monkeypatch):
    with pytest.raises(CtrsqError, match="no run folder"):
        run_job(job(), folder / "absent", resume=True)
    checkpoint = folder / "checkpoint.pt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:2000])
    with pytest.raises(CtrsqError, match="cut off"):
        run_job(job(), folder, resume=True)
    content = read_policy_file(folder)
    storage.save(folder / "policy.pt", "policy", content | {"format_version": 99})
    with pytest.raises(CtrsqError, match="format version 99"):
        ctrsq.load(folder)


def test_loading_executes_no_code(folder):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(folder / "sprung"),)

    storage.save(folder / "policy.pt", "policy", {"policy": Trap()})
    with pytest.raises(CtrsqError, match="not a ctrsq policy"):
        ctrsq.load(folder)
    assert not (folder / "sprung").exists()


def test_a_diverging_run_keeps_its_last_finite_checkpoint(tmp_path):
    with pytest.raises(Diverged, match=r"learning_rate.*checkpoint\.pt"):
        run_job(job(trainer=Settings(learning_rate=1e3, paths=16)), tmp_path)
    state = read_checkpoint(tmp_path)["learner"]
    assert all(tensor.isfinite().all() for tensor in state["value"].values())
    assert ctrsq.load(tmp_path).act(0.0, [[1.0]]).isfinite().all()
    assert not (tmp_path / "summary.json").exists()


def test_a_short_run_warns_that_it_has_not_converged():
    with pytest.warns(CtrsqWarning, match="not converged.*not settled.*short of the reference"):
        assert run_job(job(1)).summary["converged"] is False


def test_with_a_log_the_envs_model_is_not_presented_as_the_truth():
    random, episodes = np.random.default_rng(0), 200
    first = random.normal(size=(episodes * 6, 1))
    log = TrajectoryLog(
        starts=np.arange(0, 6 * episodes + 1, 6),
        t=np.tile(np.linspace(0, 1, 6), episodes),
        x=np.exp(random.normal(0, 0.05, (episodes, 6)).cumsum(1)).reshape(-1, 1),
        a=np.hstack([first, 1 - first]),
    )
    summary = run_job(job(2, data=log)).summary
    assert summary["gap"] is summary["reference"] is None
    assert summary["scored_on"] != "simulation"
    assert summary["under_env_model"]["gap"] > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"device": "tpu"}, "device must be"),
        ({"device": "cuda:99"}, "GPU"),
        ({"eval_paths": 10**12}, "eval_paths.*limit"),
        ({"threads": 0}, "threads"),
        ({"seed": -1}, "seed"),
        ({"trainer": {"iterations": 3}}, "ctrsq.Settings"),
        ({"model": "tree"}, "model must be one of"),
        ({"data": "absent.csv"}, "absent.csv"),
        ({"resume": "elsewhere"}, "its own folder"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(tmp_path, arguments, cause):
    with pytest.raises(CtrsqError, match=cause):
        ctrsq.train(ctrsq.Portfolio(), ctrsq.MeanVariance(), run_dir=tmp_path / "run", **arguments)
    assert not list(tmp_path.iterdir())
