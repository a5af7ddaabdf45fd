"""The commands and every env on a stand-in for CUDA, which keeps its rules on mixing tensors."""

import json
import sys
from pathlib import Path

import pytest
import torch
from market_data import random_prices
from stand_in_gpu import stand_in_gpus

import ctrsq
from ctrsq.cli import configs
from ctrsq.cli.distributed import process_group
from ctrsq.cli.main import main
from ctrsq.errors import CtrsqError

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("quick_scoring"),
]

TINY = "trainer.paths=16 trainer.iterations=1"
ENVS = sorted(path.stem for path in configs.FOLDER.glob("env/*.yaml"))
# Between them, the envs meet each model and each kind of measure, limit and noise.
KEYS = {
    "execution": "env.steps=2 oce=exponential trainer.increments=observed",
    "hedging": "env.steps=2 env.cost=0.01 env.market=heston oce=cvar",
    "lq": "env.steps=2 oce=linear trainer.entropy=0.1",
    "market": "env.steps=2 env.prices=prices.csv env.resample=true oce=cvar"
    " env.groups.g=[A,B] env.max_weight.g=0.5",
    "market_making": "env.steps=2 env.intensity=1 oce=exponential oce.alpha=0.1",
    "portfolio": "env.steps=2 env.min_weight=0 oce=power model=generic",
    "retirement": "env.x0=100 env.years=1",
}


class Holding(ctrsq.Env):
    """It keeps its own tensors on the GPU."""

    def __init__(self):
        super().__init__([1.0], 1.0, 2, actions=ctrsq.Box([-1.0], [1.0]))
        self.gain = torch.ones(1, 1, device="cuda")

    def drift(self, t, x, a):
        return a @ self.gain

    def diffusion(self, t, x, a):
        return 0.3 * self.gain.expand(len(x), 1, 1)

    def terminal_reward(self, x):
        return -(x**2) @ self.gain[0]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    random_prices(52 * 4 + 1).to_csv("prices.csv")


def run(line, folder="run"):
    assert main([*line.split(), f"hydra.run.dir={folder}"]) == 0
    summary = Path(folder, "summary.json")
    return json.loads(summary.read_text()) if summary.exists() else None


def test_the_stand_in_keeps_cudas_rules(gpu):
    here, there = torch.ones(2), torch.ones(2, device="cuda")
    for breach in (
        lambda: here * there,
        lambda: torch.stack([here[0], there[0]]),
        lambda: here[0].add_(there[0]),
        lambda: here[there > 0],
        lambda: there.normal_(generator=torch.Generator()),
        lambda: torch.nn.Linear(2, 1).to(there)(here),
    ):
        with pytest.raises(RuntimeError, match="device"):
            breach()
    with pytest.raises(TypeError, match="numpy"):
        there.numpy()
    (slope,) = torch.autograd.grad(there.requires_grad_().sum(), there)
    assert all(x.is_cuda for x in (there * here[0], there[here > 0], here.to(there), slope))
    assert not here.is_cuda and not there.cpu().is_cuda and there.is_cuda


@pytest.mark.parametrize("env", ENVS)
def test_every_env_trains_and_is_scored(env, gpu, no_reports, monkeypatch):
    monkeypatch.setattr("ctrsq.references.retirement.NODES", 512)
    summary = run(f"train env={env} {KEYS.get(env, '')} {TINY} eval_paths=64")
    assert summary["device"] == "cuda" and summary["objective"] is not None


def test_a_run_reports_resumes_and_serves_the_other_commands(gpu, monkeypatch, capsys):
    trained = run(f"train env.steps=2 {TINY} eval_paths=64")
    monkeypatch.setattr("ctrsq.cli.commands.train.file_reports", lambda folder: [])
    assert run("train resume=run trainer.iterations=2")["iterations"] == 2
    assert run("evaluate run=run eval_paths=64", "scores")["reference"] == trained["reference"]
    run("allocate run=run", "unused")
    assert "asset 2" in capsys.readouterr().out

    def trace(module, example, **options):  # the stand-in cannot follow a tracer
        raise CtrsqError(f"traced on {module(*example).device}")

    monkeypatch.setattr("ctrsq.models.export.find_spec", bool)
    monkeypatch.setattr(torch.onnx, "export", trace)
    assert main(["export", "run=run"]) == 2 and "traced on cpu" in capsys.readouterr().err


def test_a_log_is_learned_from_and_scored_off_policy(gpu, no_reports):
    run("simulate env=lq episodes=200 stamps=3 out=log.csv")
    summary = run(f"train env=lq env.steps=2 data=log.csv {TINY} eval_paths=64")
    assert (summary["device"], summary["scored_on"]) == ("cuda", "the log")


def test_backtest_frontier_and_the_papers_trainer(gpu, no_reports, monkeypatch):
    monkeypatch.setattr("ctrsq.cli.commands.backtest.write_backtest_page", lambda *_: None)
    monkeypatch.setattr("ctrsq.cli.commands.frontier.write_frontier", lambda *_: None)
    assert len(run(f"backtest env.prices=prices.csv env.steps=2 {TINY}")["folds"]) == 1
    run(f"frontier env.steps=2 values=[1] {TINY}", "frontier")
    paper = run("train env.steps=2 trainer=paper trainer.iterations=2 eval_paths=64", "paper")
    assert paper["device"] == "cuda"


def test_an_env_that_holds_device_tensors_gets_its_baseline_and_reference(gpu, no_reports):
    Path("conf/env").mkdir(parents=True)
    Path("conf/env/holding.yaml").write_text(f"_target_: {__name__}.Holding\n")
    own = "-cd conf env=holding oce=linear"
    summary = run(f"train {own} {TINY} eval_paths=64")
    assert summary["policies"]["best_constant"]["action"] == pytest.approx([-1.0], abs=0.01)
    assert summary["reference_method"] == "backward induction"
    assert -0.09 < summary["reference"] < -0.045  # all of the noise's variance, and the last step's
    assert run(f"evaluate run=run {own} eval_paths=64", "scores")["gap"] == pytest.approx(
        summary["gap"], abs=1e-5
    )
    run(f"simulate {own} episodes=4 stamps=3 out=log.csv", "unused")
    assert ctrsq.replan("run", 0.5, [0.5], env=Holding()).start == 0.5


@pytest.mark.parametrize(
    ("gpus", "device", "index", "backend"),
    [(1, "auto", 0, "gloo"), (2, "cuda", 1, "cpu:gloo,cuda:nccl"), (2, "cuda:0", 0, "gloo")],
)
def test_the_second_of_two_processes_takes_a_gpu_that_exists(
    gpus, device, index, backend, monkeypatch
):
    backends = []
    for name, value in {"WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2, "RANK": 1, "LOCAL_RANK": 1}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("torch.distributed.init_process_group", lambda b, **_: backends.append(b))
    monkeypatch.setattr("torch.distributed.destroy_process_group", lambda: None)
    with stand_in_gpus(gpus), process_group(device):
        assert (torch.cuda.current_device(), backends) == (index, [backend])
