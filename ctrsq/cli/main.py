"""The `ctrsq` command."""

import sys
from collections.abc import Sequence
from importlib import import_module

from ctrsq.cli import messages
from ctrsq.errors import CtrsqError

# A command is configs/NAME.yaml, and the function `run(config, folder)` in commands/NAME.py.
COMMANDS = {
    "train": "Learn a policy, score it, and write a run folder.",
    "evaluate": "Score a run on fresh paths, also under another env or risk measure.",
    "simulate": "Write a log of episodes under a random policy.",
    "reproduce": "Redo the paper's experiment, with its figures and its table.",
    "backtest": "Walk forward through a file of prices, beside four baselines.",
    "act": "Print a run's action for a time and a state.",
    "allocate": "Print a portfolio run's weights and amounts for a time and a wealth.",
    "frontier": "Sweep risk aversion, and plot risk against return.",
    "export": "Write a run's policy as ONNX.",
}
BENCH = "Measure speed and accuracy."  # it has options of its own, and no config


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0, 1 for a failure, 2 for bad input, or 128 plus a signal's number."""
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "help"):
        print(_usage())
        return 0
    if name == "--version":
        print(f"ctrsq {messages.version()}")
        return 0
    return messages.exit_status(lambda: _dispatch(name, arguments))


def _dispatch(name: str, arguments: list[str]) -> int:
    if name == "bench":
        return import_module("ctrsq.benchmarks.main").main(arguments)
    if name not in COMMANDS:
        raise CtrsqError(f"There is no command {name!r}. Choose from {', '.join(COMMANDS)}, bench.")
    return import_module("ctrsq.cli.launch").launch(name, COMMANDS[name], arguments)


def _usage() -> str:
    commands = "\n".join(
        f"  {name:<11}{text}" for name, text in (COMMANDS | {"bench": BENCH}).items()
    )
    return (
        "Risk-sensitive reinforcement learning in continuous time.\n\n"
        f"usage: ctrsq COMMAND [key=value ...]\n\ncommands:\n{commands}\n\n"
        "examples:\n"
        "  ctrsq train env=portfolio oce=mv\n"
        "  ctrsq train env=portfolio oce=cvar oce.tail=0.05 env.min_weight=0 env.steps=50\n"
        "  ctrsq backtest env=market env.prices=prices.csv oce=cvar\n"
        "  ctrsq train -m oce.alpha=1,2,4 seed=0,1,2\n"
        "  ctrsq train resume=outputs/DATE/TIME\n\n"
        "`ctrsq COMMAND --help` lists a command's keys and their defaults."
    )
