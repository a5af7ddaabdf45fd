"""The command line, called in this process but for the signals."""

import inspect
import json
import signal
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from hydra.utils import get_object

import ctrsq
from ctrsq.cli import configs
from ctrsq.cli.arguments import protect_path
from ctrsq.cli.main import COMMANDS, main
from ctrsq.runs.folder import read_checkpoint
from ctrsq.storage import save

pytestmark = pytest.mark.usefixtures("quick_scoring")

SCRIPT = Path(__file__).parent.parent / "scripts" / "train.py"
SMALL = ["env.steps=2", "trainer.paths=16", "eval_paths=256"]
OWN_CODE = """
import torch
import ctrsq
from ctrsq.models import MLP

class Boat(ctrsq.Env):
    def drift(self, t, x, a): return torch.cat([x[:, 1:], a], 1)
    def diffusion(self, t, x, a): return torch.full_like(x, 0.3)[:, :, None]
    def terminal_reward(self, x): return -x.square().sum(1)

class Narrow(MLP):
    name = "narrow"

def phi(t): return torch.minimum(2 * t, t / 2)
"""
OWN_CONFIGS = {
    "env/boat.yaml": "_target_: my_boat.Boat\nx0: [0, 1]\nhorizon: 1\nsteps: 50\n"
    "actions: {_target_: ctrsq.Box, low: [-2], high: [2]}\n",
    "oce/kinked.yaml": "_target_: ctrsq.OCE\nphi: {_target_: my_boat.phi, _partial_: true}\n",
    "model/narrow.yaml": "_target_: my_boat.Narrow\nwidth: 8\n",
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def train(*arguments):
    return main(["train", *arguments])


def result(folder):
    summary = json.loads(Path(folder, "summary.json").read_text())
    return {key: value for key, value in summary.items() if "seconds" not in key}


def test_a_run_prints_its_table_and_fills_its_folder(capsys):
    assert train("env=portfolio", "oce=mv", *SMALL, "trainer.iterations=2") == 0
    (folder,) = Path().glob("outputs/*/*")
    out, err = capsys.readouterr()
    for text in ("learned", "best constant", "equal weights", "optimum", "±", "NOT CONVERGED"):
        assert text in out
    assert str(folder) in out and "structured model (chosen by model=auto)" in err
    names = {path.name for path in folder.glob("[!.]*")}
    assert names == {
        *("checkpoint.pt", "config.yaml", "policy.pt"),
        *("report.html", "summary.json", "tensorboard"),
    }
    assert yaml.safe_load((folder / "config.yaml").read_text())["env"]["steps"] == 2


def test_launches_in_one_second_get_folders_of_their_own(monkeypatch):
    folders = []
    monkeypatch.setattr(
        "ctrsq.cli.commands.train.run", lambda config, folder: folders.append(folder)
    )
    monkeypatch.setattr(
        "hydra.core.utils.datetime", SimpleNamespace(now=lambda: datetime(2020, 1, 1))
    )
    assert train() == train() == 0
    assert folders[0] != folders[1] and folders[0].parent == folders[1].parent


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("oce.alpha=-1", "alpha must be positive"),
        ("oce.alpha=high", "alpha must be a finite number"),
        ("env.mu=[0.1,0.2,0.3]", "mu has 3 entries, but sigma has 2"),
        ("env.x0=nan", "x0 must be a finite number"),
        ("env.steps=0", "steps must be at least 1"),
        ("env.steps=1000000000", "past the limit"),
        ("env.sigam=0.1", "Unknown key env.sigam. Did you mean env.sigma?"),
        ("sede=1", "Did you mean seed?"),
        ("+env.colour=1", "colour"),
        ("+colour=1", "Unknown key colour"),
        ("oce=var", "oce must be one of cvar, "),
        ("oce=cvar model=structured", "does not fit"),
        ("device=cuda:99", "GPU"),
        ("resume=absent", "absent"),
        ("seed=0,1", "--multirun"),
        ("env.mu=[0.1", "cannot be read"),
        ("seed=${absent}", "absent"),
        ("portfolio", "key=value"),
        ("env=null", "A choice is a name"),
        ("resume=", "resume is empty"),
        ("--seed", "key=value"),
        ("--config-dir absent", "not a folder"),
        ("env._target_=absent.Env", "No module named 'absent'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_folder(argument, cause, capsys):
    assert train(*argument.split()) == 2
    out, err = capsys.readouterr()
    assert cause in err and len(err.splitlines()) == 1 and not out
    assert not list(Path().iterdir())


def test_help_lists_the_commands_and_their_keys(capsys):
    assert main(["--help"]) == 0
    usage = capsys.readouterr().out
    for command in COMMANDS:
        assert command in usage and main([command, "--help"]) == 0
    assert train("oce=cvar", "--help") == 0
    assert "oce.tail=0.1" in capsys.readouterr().out
    assert main(["trian"]) == 2


@pytest.mark.parametrize(
    "path", sorted(configs.FOLDER.glob("*/*.yaml")), ids=lambda path: path.stem
)
def test_a_shipped_choice_has_the_defaults_that_python_has(path):
    keys = yaml.safe_load(path.read_text())
    if "_target_" not in keys:
        assert keys == {"name": "auto"} or "defaults" in keys  # a variant of another choice
        return
    parameters = inspect.signature(get_object(keys.pop("_target_"))).parameters.values()
    if keys.pop("_partial_", False):  # PyTorch's own defaults do not suit gradients of length 1
        assert set(keys) <= {each.name for each in parameters}
        return
    parameters = [each for each in parameters if each.name not in ("optimizer", "test_weight")]
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    assert {name: keys.get(name, "absent") for name in defaults} == json.loads(json.dumps(defaults))


def test_resume_needs_only_the_folder_whatever_its_name(no_reports, capsys):
    name, keys = "S&P 500 [^a] (1), b", ["env=lq", "oce=cvar", "oce.tail=0.95", *SMALL]
    assert train(*keys, "trainer.iterations=2", f"hydra.run.dir={name}") == 0
    assert "Warning: tail=0.95" in capsys.readouterr().err
    assert train(f"resume={name}", "oce.tail=0.2") == 2
    assert "oce.tail was 0.95 and is now 0.2" in capsys.readouterr().err
    assert train(f"resume={name}", "oce=mv") == 2
    assert "oce was CVaR and is now MeanVariance" in capsys.readouterr().err
    assert train(*keys, f"hydra.run.dir={name}") == 2
    assert "never overwrites" in capsys.readouterr().err
    assert train(f"resume={name}", "env=lq", "trainer.iterations=3") == 0
    assert train(*keys, "trainer.iterations=3", "hydra.run.dir=whole") == 0
    assert result(name) == result("whole")
    assert {path.name for path in Path().iterdir()} == {name, "whole"}


@pytest.mark.parametrize(
    ("typed", "sweeping", "protected"),
    [
        ("data=^GSPC (1).csv", False, "data='^GSPC (1).csv'"),
        ("data=it's.csv", False, r"data='it\'s.csv'"),
        ("env.prices=[a b.csv, ^c.csv]", False, "env.prices=['a b.csv','^c.csv']"),
        ("data=a b.csv,null", True, "data='a b.csv',null"),
        ("data='a,b.csv'", True, "data='a,b.csv'"),
        ("hydra.run.dir=runs/${seed}", False, "hydra.run.dir=runs/${seed}"),
        ("env.mu=[1,2]", False, "env.mu=[1,2]"),
    ],
)
def test_paths_are_taken_as_typed(typed, sweeping, protected):
    assert protect_path(typed, sweeping) == protected


def test_a_users_own_env_measure_and_model(no_reports, capsys):
    Path("my_boat.py").write_text(OWN_CODE)
    for name, text in OWN_CONFIGS.items():
        Path("conf", name).parent.mkdir(parents=True)
        Path("conf", name).write_text(text)
    own = ["--config-dir", "conf", "env=boat", "oce=kinked", "model=narrow", *SMALL]
    assert train(*own, "trainer.iterations=1", "hydra.run.dir=run") == 0
    assert "No reference solution" in capsys.readouterr().out
    assert train("resume=run", "trainer.iterations=2") == 2
    assert "Repeat the run's arguments" in capsys.readouterr().err
    assert train(*own, "resume=run", "trainer.iterations=2") == 0
    assert result("run")["iterations"] == 2 and result("run")["model"] == "narrow"
    assert ctrsq.load("run").act(0.0, [[0.0, 1.0]]).shape == (1, 1)


@pytest.mark.parametrize("key", ["env", "env.mu", "seed"])
def test_resume_imports_nothing_that_the_folder_names(no_reports, key):
    assert train(*SMALL, "trainer.iterations=1", "hydra.run.dir=run") == 0
    checkpoint = read_checkpoint(Path("run"))
    group, _, leaf = key.rpartition(".")
    node = checkpoint["config"][group] if group else checkpoint["config"]
    node[leaf] = {"_target_": "os.mkdir", "_args_": ["sprung"]}
    save(Path("run/checkpoint.pt"), "checkpoint", checkpoint)
    assert train("resume=run") == 2
    assert not Path("sprung").exists()


def test_a_run_survives_sigterm_and_sigkill_bit_for_bit(no_reports):
    def stop_after(iteration, number, *arguments):
        command = [sys.executable, SCRIPT, *arguments]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while not Path("run/checkpoint.pt").exists() or reached() <= iteration:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            process.send_signal(number)
            return process.stderr.read(), process.wait()

    def reached():
        return read_checkpoint(Path("run"))["iteration"]

    endless = [*SMALL, "trainer.iterations=100000", "trainer.checkpoint_every=2"]
    message, status = stop_after(0, signal.SIGTERM, *endless, "hydra.run.dir=run")
    assert status == 143 and "ctrsq train resume=run" in message and "Traceback" not in message
    assert stop_after(reached(), signal.SIGKILL, "resume=run")[1] == -signal.SIGKILL
    assert not Path("run/summary.json").exists()
    end = f"trainer.iterations={reached() + 3}"
    assert train("resume=run", end) == train(*SMALL, end, "hydra.run.dir=whole") == 0
    assert result("run") == result("whole")
