"""ctrsq simulate"""

from pathlib import Path

from ctrsq.cli.configs import Config, build
from ctrsq.errors import CtrsqError
from ctrsq.logs.files.format import write_log
from ctrsq.logs.files.recording import simulate_log
from ctrsq.reports.terminal import say
from ctrsq.rollout.hosting import on_cpu
from ctrsq.runs.process import isolated

OPTIONS = ("episodes", "stamps", "min_stamps", "unfinished", "spread", "seed")


def run(config: Config, folder: Path) -> None:
    if not isinstance(config["out"], str | None):
        raise CtrsqError(f"out must be the name of one file, not {config['out']!r}.")
    path = folder / "log.parquet" if config["out"] is None else Path(config["out"])
    env, risk = build(config, "env"), build(config, "oce")
    with isolated(threads=1, seed=0):
        log = simulate_log(on_cpu(env), risk, **{key: config[key] for key in OPTIONS})
    write_log(path, log)
    say(f"Wrote {len(log.starts) - 1:,} episodes, {len(log.t):,} rows, to {path}")
