"""Two processes under torchrun, with gloo on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from ctrsq.cli.main import main
from ctrsq.runs.folder import read_checkpoint

SCRIPT = Path(__file__).parent.parent / "scripts" / "train.py"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@contextmanager
def two_ranks(*arguments):
    """Started as torchrun starts them, but with no launcher to clean up after a death."""
    shared = LOOPBACK | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    command, pipe = [sys.executable, SCRIPT, *arguments], subprocess.PIPE
    ranks = [
        subprocess.Popen(command, env=os.environ | shared | {"RANK": rank}, stderr=pipe, text=True)
        for rank in "01"
    ]
    try:
        yield ranks
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def test_a_dead_rank_ends_the_job_and_torchrun_carries_it_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    keys = ["env.steps=4", "eval_paths=1024", "trainer.checkpoint_every=2"]
    with two_ranks(*keys, "trainer.iterations=100000") as (first, second):
        while not (saved := list(Path().glob("outputs/*/*/checkpoint.pt"))) or (
            read_checkpoint(saved[0].parent)["iteration"] < 2
        ):
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.05)
        second.send_signal(signal.SIGKILL)
        message = first.communicate(timeout=120)[1]
    assert first.returncode == 1 and "has died" in message and "Traceback" not in message

    (folder,) = Path().glob("outputs/*/*")
    assert main(["train", f"resume={folder}"]) == 2
    assert "trained by 2 process" in capsys.readouterr().err

    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    address = ["--master_addr=127.0.0.1", f"--master_port={free_port()}"]
    end = max(45, read_checkpoint(folder)["iteration"] + 5)
    command = [*launcher, *address, SCRIPT, f"resume={folder}", f"trainer.iterations={end}"]
    done = subprocess.run(
        command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Run folder") == 1 and list(Path().glob("outputs/*/*")) == [folder]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["processes"] == 2 and summary["converged"]
    assert summary["gap"] == pytest.approx(0, abs=1e-3)
    one, other = (each["generator"] for each in read_checkpoint(folder)["learner"]["sources"])
    assert not one.equal(other)
