"""The benchmarks' command line."""

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch

from ctrsq import checks
from ctrsq.benchmarks import fields, gallery, logs, outcomes, solvers
from ctrsq.benchmarks.fields import trials as field_trials
from ctrsq.benchmarks.finance import costs, desks, retirees
from ctrsq.benchmarks.harness.jobs import Folder
from ctrsq.benchmarks.optimality import accuracy, hard_rows, random_draws, stress
from ctrsq.benchmarks.problems import hard
from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.benchmarks.speed import race, rollout, scaling
from ctrsq.errors import CtrsqError

PFHEDGE = "pip install --no-deps pfhedge==0.23.0 tqdm"  # its own pins would replace NumPy 2


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 1 for a failed job or a missed target, 2 for bad input."""
    options = _parser().parse_args(argv)
    try:
        _check_device(options.device)
        folder = Folder(
            options.folder, options.redo, checks.count("--jobs", options.jobs, most=512)
        )
        passed = options.run(folder, options)
    except CtrsqError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"Stopped. The finished jobs are kept in {options.folder}.", file=sys.stderr)
        return 130
    print(f"The results are in {folder.path}.", file=sys.stderr)
    return 0 if passed else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ctrsq bench", description="Measure speed and accuracy.")
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")

    def command(name: str, run: object, summary: str | None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        )
        sub.set_defaults(run=run)
        sub.add_argument("--folder", type=Path, default="outputs/bench", help="the run folder")
        sub.add_argument("--redo", action="store_true", help="run finished jobs again")
        sub.add_argument("--jobs", type=int, default=1, help="processes at a time")
        sub.add_argument("--device", default="cpu", help="cpu, cuda or another torch device")
        return sub

    def pick(sub: argparse.ArgumentParser, flag: str, names: Sequence[str], summary: str) -> None:
        sub.add_argument(
            flag, nargs="*", choices=names, default=names, metavar="NAME", help=summary
        )

    sub = command("race", _race, race.__doc__)
    pick(sub, "--only", list(solvers.MODULES), "the solvers to run; with none, only report")
    pick(sub, "--rows", list(race.ROWS), "the problems")
    sub.add_argument("--seeds", type=int, default=3, help="how many seeds")
    sub.add_argument("--cap", type=float, default=300.0, help="seconds for each job")

    sub = command("rollout", _rollout, rollout.__doc__)
    sub.add_argument("--paths", type=int, nargs="+", default=rollout.PATHS, help="batch sizes")
    sub.add_argument("--repeats", type=int, default=5, help="timed rollouts, at least")

    sub = command("scaling", _scaling, scaling.__doc__)
    pick(sub, "--only", list(scaling.SERIES), "the series to run")

    sub = command("accuracy", _accuracy, accuracy.__doc__)
    pick(sub, "--rows", list(PROBLEMS), "the problems")
    sub.add_argument("--seeds", type=int, default=5, help="how many seeds")

    sub = command("stress", _stress, stress.__doc__)
    pick(sub, "--rows", list(stress.CASES), "the problems")
    sub.add_argument("--seeds", type=int, default=3, help="how many seeds")

    sub = command("hard", _hard, hard_rows.__doc__)
    pick(sub, "--rows", list(hard.ROWS), "the problems")
    sub.add_argument("--seeds", type=int, default=5, help="how many seeds")
    sub.add_argument(
        "--runaways",
        type=int,
        nargs="?",
        const=1_000_000,
        default=0,
        metavar="PATHS",
        help="count the runaways among this many fresh paths of each policy; alone, a million",
    )
    sub.add_argument("--iterations", type=int, help="cut training short, to test the gap estimate")

    sub = command("random", _random, random_draws.__doc__)
    sub.add_argument("--first", type=int, default=0, help="the seed of the first draw")
    sub.add_argument("--draws", type=int, default=45, help="how many draws")

    sub = command("fields", _fields, field_trials.__doc__)
    groups = list(fields.GROUPS)
    sub.add_argument("--group", nargs="+", choices=groups, default=groups[:2], help="the groups")
    sub.add_argument(
        "--rows", nargs="+", choices=fields.PROBLEMS, metavar="NAME", help="in place of --group"
    )
    sub.add_argument("--seeds", type=int, default=1, help="how many seeds")

    sub = command("desks", _desks, desks.__doc__)
    pick(sub, "--rows", list(desks.ROWS), "the problems")
    sub.add_argument("--seeds", type=int, default=3, help="how many seeds")
    sub.add_argument("--paths", type=int, default=desks.PATHS, help="to score a Heston hedge on")

    sub = command("retirement", _retirement, retirees.__doc__)
    pick(sub, "--rows", list(retirees.ROWS), "the problems")
    sub.add_argument("--seeds", type=int, default=5, help="how many seeds")
    sub.add_argument("--paths", type=int, default=retirees.PATHS, help="to score each plan on")

    sub = command("costs", _costs, costs.__doc__)
    pick(sub, "--rows", list(costs.ROWS), "the problems")
    sub.add_argument("--seeds", type=int, default=5, help="how many seeds")

    sub = command("logs", _logs, logs.__doc__)
    sub.add_argument("--episodes", type=int, nargs="+", default=logs.EPISODES, help="log sizes")
    sub.add_argument("--seeds", type=int, default=3, help="how many logs of each size")
    pick(sub, "--rows", logs.ROWS, "the problems")
    sub.add_argument("--iterations", type=int, help="cut training short, to afford many logs")
    sub.add_argument("--direct", action="store_true", help="take the paper's direct route")

    command("outcomes", _outcomes, outcomes.__doc__)

    sub = command("gallery", _gallery, gallery.__doc__)
    pick(sub, "--rows", list(gallery.EXAMPLES), "the problems")
    return parser


def _race(folder: Folder, options: argparse.Namespace) -> bool:
    if {"ppo", "sac"} & set(options.only):
        _require("stable_baselines3")
    cap = checks.number("--cap", options.cap, above=0)
    only, rows = list(dict.fromkeys(options.only)), _some("--rows", options.rows)
    if find_spec("pfhedge") is None and "call-costs" in rows:
        print(f"Leaving pfhedge out, as it is not installed: {PFHEDGE}", file=sys.stderr)
        only = [solver for solver in only if solvers.MODULES[solver] != "pfhedge"]
    return race.run(folder, only, rows, _seeds(options), cap, options.device)


def _rollout(folder: Folder, options: argparse.Namespace) -> bool:
    _require("torchsde")
    sizes = [
        checks.count("--paths", n, most=checks.MAX_PATHS) for n in dict.fromkeys(options.paths)
    ]
    repeats = checks.count("--repeats", options.repeats, most=1000)
    return rollout.run(folder, sizes, repeats, options.device)


def _scaling(folder: Folder, options: argparse.Namespace) -> bool:
    return scaling.run(folder, _some("--only", options.only), options.device)


def _accuracy(folder: Folder, options: argparse.Namespace) -> bool:
    return accuracy.run(folder, _some("--rows", options.rows), _seeds(options), options.device)


def _stress(folder: Folder, options: argparse.Namespace) -> bool:
    return stress.run(folder, _some("--rows", options.rows), _seeds(options), options.device)


def _hard(folder: Folder, options: argparse.Namespace) -> bool:
    rows = _some("--rows", options.rows)
    paths = checks.count("--runaways", options.runaways, least=0, most=checks.MAX_PATHS)
    return hard_rows.run(folder, rows, _seeds(options), paths, options.device, _iterations(options))


def _random(folder: Folder, options: argparse.Namespace) -> bool:
    first = checks.count("--first", options.first, least=0, most=2**32)
    draws = checks.count("--draws", options.draws, most=10_000)
    return random_draws.run(folder, range(first, first + draws), options.device)


def _fields(folder: Folder, options: argparse.Namespace) -> bool:
    rows = options.rows or [name for group in options.group for name in fields.GROUPS[group]]
    return field_trials.run(folder, _some("--rows", rows), _seeds(options), options.device)


def _desks(folder: Folder, options: argparse.Namespace) -> bool:
    paths = checks.count("--paths", options.paths, least=100, most=20_000_000)
    return desks.run(folder, _some("--rows", options.rows), _seeds(options), paths, options.device)


def _retirement(folder: Folder, options: argparse.Namespace) -> bool:
    paths = checks.count("--paths", options.paths, least=100, most=20_000_000)
    rows = _some("--rows", options.rows)
    return retirees.run(folder, rows, _seeds(options), paths, options.device)


def _costs(folder: Folder, options: argparse.Namespace) -> bool:
    return costs.run(folder, _some("--rows", options.rows), _seeds(options), options.device)


def _logs(folder: Folder, options: argparse.Namespace) -> bool:
    sizes = [checks.count("--episodes", n, most=200_000) for n in dict.fromkeys(options.episodes)]
    rows, increments = _some("--rows", options.rows), "observed" if options.direct else "mirrored"
    iterations = _iterations(options)
    return logs.run(folder, sizes, _seeds(options), options.device, rows, iterations, increments)


def _outcomes(folder: Folder, options: argparse.Namespace) -> bool:
    return outcomes.run(folder, options.device)


def _gallery(folder: Folder, options: argparse.Namespace) -> bool:
    return gallery.run(folder, _some("--rows", options.rows), options.device)


def _iterations(options: argparse.Namespace) -> int | None:
    given = options.iterations
    return None if given is None else checks.count("--iterations", given, most=10_000)


def _seeds(options: argparse.Namespace) -> int:
    return checks.count("--seeds", options.seeds, most=1000)


def _some(flag: str, names: Sequence[str]) -> list[str]:
    if not names:
        raise CtrsqError(f"{flag} needs at least one name.")
    return list(dict.fromkeys(names))


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise CtrsqError(f"This benchmark needs {package}: pip install 'ctrsq[bench]'.")


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend raises its own kind
        cause = str(error).partition("\n")[0]
        raise CtrsqError(f"--device {device} cannot be used here: {cause}") from error
