"""The commands as Hydra applications: flags, a job's settings, `instantiate`, and unused keys."""

import json
import logging
import sys
from pathlib import Path

import pytest
import yaml
from hydra.core.config_store import ConfigStore

from ctrsq.cli import configs, keys
from ctrsq.cli.main import COMMANDS, main
from ctrsq.errors import CtrsqError, CtrsqWarning

pytestmark = pytest.mark.usefixtures("quick_scoring")

SMALL = ["env.steps=2", "trainer.paths=16", "trainer.iterations=1", "eval_paths=64"]
CALLBACK = """
from hydra.experimental.callback import Callback

class Watch(Callback):
    seen = []

    def on_job_end(self, config, job_return, **_):
        self.seen.append((config.hydra.job.name, job_return.status.name))
"""


@pytest.fixture(autouse=True)
def elsewhere_and_without_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [])


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("oce=cvar --info defaults", "oce/cvar"),
        ("oce=cvar --cfg job -p oce", "# @package oce\n_target_: ctrsq.CVaR\ntail: 0.1\n"),
        ("env=lq --hydra-help", "hydra/launcher: "),
        ("oce=cvar,mv -m oce.tail=0.2,0.3 --help", "oce.tail=0.2 "),
        ("-m seed=range(4,9) --cfg job", "seed: 4\n"),
    ],
)
def test_hydras_flags_show_and_write_nothing(arguments, shown, capsys):
    before = sys.argv, logging.root.handlers.copy(), logging.root.level
    assert main(["train", *arguments.split()]) == 0
    assert shown in capsys.readouterr().out and not list(Path().iterdir())
    assert (sys.argv, logging.root.handlers, logging.root.level) == before


def test_a_single_job_has_hydras_files_and_callbacks_and_no_later_one_touches_them(capsys):
    write("hydra_watch.py", CALLBACK)
    watch = "+hydra.callbacks.watch._target_=hydra_watch.Watch"
    assert main(["train", *SMALL, watch, "hydra.run.dir=${hydra.job.name}"]) == 0
    assert yaml.safe_load(Path("train/.hydra/overrides.yaml").read_text()) == SMALL
    assert yaml.safe_load(Path("train/.hydra/config.yaml").read_text())["env"]["steps"] == 2
    assert yaml.safe_load(Path("train/.hydra/hydra.yaml").read_text())["hydra"]["mode"] == "RUN"
    before, _ = contents("train"), capsys.readouterr()
    assert main(["train", watch, "hydra.job.name=again", "hydra.run.dir=train"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert sys.modules["hydra_watch"].Watch.seen == [("train", "COMPLETED"), ("again", "FAILED")]
    assert contents("train") == before

    settings = ["hydra.job.chdir=true", "hydra.output_subdir=record", "hydra/job_logging=default"]
    assert main(["evaluate", "run=train", "eval_paths=64", "hydra.run.dir=out", *settings]) == 0
    assert {"summary.json", "record", "evaluate.log"} <= {p.name for p in Path("out").iterdir()}


def test_a_users_files_shadow_the_shipped_ones_and_may_hold_helper_keys(monkeypatch):
    seen = []
    monkeypatch.setattr("ctrsq.cli.commands.train.run", lambda *job: seen.append(job))
    write("conf/oce/mv.yaml", "_target_: ctrsq.MeanVariance\nalpha: ${aversion}\n")
    own = "defaults: [train, _self_]\naversion: 7\nhydra: {run: {dir: 'runs/${label}'}}\n"
    write("conf/own.yaml", own)
    assert main(["train", "-cd", "conf", "-cn", "own", "+label=a"]) == 0
    ((config, folder),) = seen
    assert config["oce"]["alpha"] == 7 and folder == Path("runs/a") and not Path("runs").exists()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_refuses_a_key_that_it_does_not_use(command):
    complete = dict(configs.command_keys(command))
    assert keys.check(command, complete, keys.Given, set()) == complete
    with pytest.raises(CtrsqError, match="Unknown key colour"):
        keys.check(command, complete | {"colour": 1}, keys.Given, set())
    in_a_file = keys.Given(in_files=[("colour",)])
    with pytest.warns(CtrsqWarning, match="does not use the key colour"):
        keys.check(command, complete | {"colour": 1}, lambda: in_a_file, set())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("backtest +costs=0.05", "Unknown key costs. Did you mean cost?"),
        ("backtest -cd conf -cn slip", "Unknown key costs. Did you mean cost?"),
        ("backtest ~cost", "lacks cost"),
        ("allocate run=absent +start_welth=1000", "Did you mean start_wealth?"),
        ("simulate +model=mlp", "Unknown key model"),
        ("train +model.width=8", "model=auto has no key width"),
        ("train -m seed=range(1000) oce.alpha=range(1,1000)", "jobs is 999,000, past the limit"),
        ("train --experimental-rerun run.pickle", "unrecognized"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(arguments, cause, capsys):
    write("conf/slip.yaml", "defaults: [backtest, _self_]\ncosts: 0.05\n")
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert cause in err and len(err.splitlines()) == 1 and not out
    assert list(Path().iterdir()) == [Path("conf")]


@pytest.mark.parametrize("launcher", ["joblib", "slurm"])
def test_a_missing_launcher_names_the_extra(launcher, monkeypatch, capsys):
    assert main(["train", "--cfg", "job"]) == 0  # which registers the installed launchers
    store = ConfigStore.instance().repo["hydra"]
    monkeypatch.setitem(store, "launcher", {"basic.yaml": store["launcher"]["basic.yaml"]})
    assert main(["train", "-m", f"hydra/launcher={launcher}"]) == 2
    assert "pip install 'ctrsq[sweeps]'" in capsys.readouterr().err


def test_recursive_false_leaves_the_inner_configs_alone():
    inner = {"_target_": "ctrsq.CVaR", "tail": 0.2}
    node = {"_target_": "builtins.dict", "inner": inner}
    assert configs.build({"env": node}, "env")["inner"].tail == 0.2
    assert configs.build({"env": node | {"_recursive_": False}}, "env") == {"inner": inner}


@pytest.mark.parametrize("text", ["${oc.env:HOME}.csv", r"a\${b} 5%", "???"])
def test_resolved_text_reaches_its_target_letter_for_letter(text):
    node = {"_target_": "builtins.dict", "names": [text]}
    assert configs.build({"env": node}, "env") == {"names": [text]}


def test_a_bad_target_is_told_once_and_a_fault_in_it_keeps_its_type(caplog):
    with pytest.raises(CtrsqError, match=r"env.actions._target_ is absent.Box, which cannot"):
        node = {"_target_": "builtins.dict", "actions": {"_target_": "absent.Box"}}
        configs.build({"env": node}, "env")
    assert not caplog.records
    with pytest.raises(json.JSONDecodeError):
        configs.build({"env": {"_target_": "json.loads", "s": "{"}}, "env")


def test_resume_heeds_a_users_file_as_it_does_the_command_line(capsys):
    assert main(["train", *SMALL, "env=lq", "oce=linear", "hydra.run.dir=run"]) == 0
    record = contents("run/.hydra")
    write("conf/longer.yaml", "defaults: [train, _self_]\ntrainer: {iterations: 2}\n")
    write("conf/other.yaml", "defaults: [train, {override oce: mv}, _self_]\n")
    assert main(["train", "resume=run", "-cd", "conf", "-cn", "longer"]) == 0
    assert json.loads(Path("run/summary.json").read_text())["iterations"] == 2
    assert contents("run/.hydra") == record
    assert main(["train", "resume=run", "-cd", "conf", "-cn", "other"]) == 2
    assert "oce was Linear and is now MeanVariance" in capsys.readouterr().err
