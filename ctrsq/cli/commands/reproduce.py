"""ctrsq reproduce"""

from pathlib import Path

from ctrsq import checks
from ctrsq.cli.configs import Config
from ctrsq.paper.experiment import reproduce
from ctrsq.paper.page import comparison, write
from ctrsq.reports.terminal import print_table, say
from ctrsq.runs import folder as files
from ctrsq.runs.process import isolated


def run(config: Config, folder: Path) -> None:
    seed = checks.count("seed", config["seed"], least=0, most=2**31)
    steps = checks.count("steps", config["steps"], least=10, most=2000)
    episodes = checks.count("episodes", config["episodes"], most=1_000_000)
    paths = checks.count("paths", config["paths"], least=100, most=250_000)
    with files.claim(folder, new=True), isolated(threads=1, seed=seed):
        result = reproduce(steps, episodes, paths, seed, lambda stage: say(stage, stderr=True))
        write(result, folder)
    print_table(*comparison(result))
    say(f"The figures and the page: {folder / files.REPORT}")
