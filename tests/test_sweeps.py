"""Sweeps: in this process, through joblib, and through submitit's local launcher."""

import csv
import json
import math
import signal
import sys
from pathlib import Path
from statistics import fmean, stdev

import pytest
from filelock import FileLock
from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

from ctrsq.cli.main import main
from ctrsq.cli.sweep import _workers
from ctrsq.reports.wording import with_error
from ctrsq.runs.events import Listener
from ctrsq.runs.folder import read_checkpoint

SMALL = ["env.steps=2", "trainer.paths=16", "trainer.iterations=2", "eval_paths=256"]


@pytest.fixture(autouse=True)
def elsewhere_and_without_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [])


def sweep(*arguments):
    return main(["train", "-m", *SMALL, "hydra.sweep.dir=my sweep", *arguments])


def result(folder):
    summary = json.loads(Path(folder, "summary.json").read_text())
    return {key: value for key, value in summary.items() if "seconds" not in key}


def alone(*arguments):
    assert main(["train", *SMALL, "hydra.run.dir=alone", *arguments]) == 0
    return result("alone")


def test_a_failed_job_loses_no_other_and_one_table_ends_the_sweep(capsys, monkeypatch):
    returned, multirun = [], Hydra.multirun
    monkeypatch.setattr(Hydra, "multirun", lambda *a, **k: returned.extend(multirun(*a, **k)[0]))
    assert sweep("oce.alpha=-1,2", "seed=0,1") == 1
    table = capsys.readouterr().out.partition("Sweep results")[2]
    objectives = [result(f"my sweep/{job}")["objective"] for job in (2, 3)]
    assert "0/2" in table and "2/2" in table and "alpha must be positive" in table
    assert with_error(fmean(objectives), stdev(objectives)) in table
    assert math.isnan(returned[0].return_value)
    assert [job.return_value for job in returned[2:]] == objectives
    rows = list(csv.DictReader(Path("my sweep/results.csv").read_text().splitlines()))
    assert [(row["seed"], bool(row["error"])) for row in rows[1:3]] == [("1", True), ("0", False)]
    assert not Path("my sweep/0").exists()
    assert "seed=1" in Path("my sweep/3/.hydra/overrides.yaml").read_text()
    assert result("my sweep/3") == alone("oce.alpha=2", "seed=1")
    assert sweep("seed=0,1") == 2  # the folder is used


def test_a_requeued_job_carries_on_in_its_folder(monkeypatch):
    multirun = Hydra.multirun

    def twice(*arguments, **options):
        multirun(*arguments, **options)
        Path("my sweep/0/summary.json").unlink()
        multirun(*arguments, **options)

    monkeypatch.setattr(Hydra, "multirun", twice)
    assert sweep("seed=3") == 0
    assert result("my sweep/0")["seed"] == 3


def test_a_preempted_job_outlives_sigterm_and_saves_before_it_is_requeued(monkeypatch):
    class Scheduler(Listener):
        def stepped(self, run, row):
            if number := {1: signal.SIGTERM, 3: signal.SIGUSR2}.get(row["iteration"]):
                signal.raise_signal(number)

    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [Scheduler()])
    as_submitit = {signal.SIGTERM: lambda *_: None, signal.SIGUSR2: lambda *_: sys.exit(144)}
    before = {number: signal.signal(number, handler) for number, handler in as_submitit.items()}
    try:
        with pytest.raises(SystemExit, match="144"):
            sweep("trainer.iterations=9")
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert read_checkpoint(Path("my sweep/0"))["iteration"] == 3


def test_a_mistyped_key_stops_a_sweep_before_it_starts(capsys, monkeypatch):
    def as_windows(path, **options):
        if path.name == ".lock":
            with FileLock(path, timeout=0):  # which raises while the sweep holds it
                pass
        unlink(path, **options)

    unlink = Path.unlink
    monkeypatch.setattr(Path, "unlink", as_windows)
    assert sweep("oce.alhpa=1,2", "hydra.sweep.dir=sweeps/first") == 2
    assert "oce.alhpa" in capsys.readouterr().err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("launcher", "plugin"), [("joblib", "joblib"), ("submitit_local", "submitit")]
)
def test_a_job_in_another_process_equals_the_job_alone(launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    workers = ["hydra.launcher.n_jobs=2"] if plugin == "joblib" else []
    jobs = "oce.alpha=-1,2" if plugin == "joblib" else "oce.alpha=2"
    assert sweep(f"hydra/launcher={launcher}", *workers, jobs) == (plugin == "joblib")
    (folder,) = Path("my sweep").glob("[0-9]")
    assert result(folder) == alone("oce.alpha=2")
    assert (folder / "report.html").exists()


def test_the_slurm_config_asks_for_a_core_a_thread(monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    calls = []
    monkeypatch.setattr("ctrsq.cli.sweep.sweep", lambda *arguments: calls.append(arguments))
    sweep("hydra/launcher=slurm", "threads=3")
    *_, config, _ = calls[0]
    launcher = config.hydra.launcher
    assert launcher.cpus_per_task == 3 and launcher._target_.endswith("SlurmLauncher")


def test_jobs_of_several_threads_get_fewer_workers(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    config = OmegaConf.create({"threads": 4, "hydra": {"launcher": {"n_jobs": -1}}})
    assert _workers(config) == ["hydra.launcher.n_jobs=2"]
    config.hydra.launcher.n_jobs = 3
    assert _workers(config) == []
