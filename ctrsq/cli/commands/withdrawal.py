"""ctrsq allocate, for a retiree's run."""

import json
from typing import Any

from ctrsq.allocation.withdrawal import withdraw
from ctrsq.cli.configs import Config
from ctrsq.errors import CtrsqError
from ctrsq.models import Policy
from ctrsq.reports.terminal import print_table, say

_HEADINGS = {"amounts": "amount", "held": "held now", "trades": "buy (+) or sell (-)"}


def print_withdrawal(config: Config, policy: Policy, names: list[str]) -> None:
    if config["cost"] is not None:
        raise CtrsqError("cost is for a portfolio's trades. A retirement plan has env.fee instead.")
    if config["holdings"] is not None:
        answer = _with_trades(config, policy, names)
    elif config["column"] is not None:
        raise CtrsqError("column concerns the trades from your holdings: add holdings=FILE.")
    else:
        answer = withdraw(policy, config["t"], config["wealth"], config["start_wealth"])
    if config["format"] == "json":
        print(json.dumps(answer, indent=2))
    else:
        _print(answer)


def _with_trades(config: Config, policy: Policy, names: list[str]) -> dict[str, Any]:
    from ctrsq.allocation.trades import wealth_of  # Arrow loads slowly
    from ctrsq.reading.holdings import read_holdings

    column = None if config["column"] is None else str(config["column"])
    holdings = read_holdings(config["holdings"], names, "cash" if "cash" in names else None, column)
    wealth = wealth_of(holdings, config["wealth"])
    answer = withdraw(policy, config["t"], wealth, config["start_wealth"])
    unit = answer["wealth"] / sum(holdings.sizes)
    held = {name: unit * size for name, size in zip(names, holdings.sizes, strict=True)}
    trades = {name: answer["amounts"][name] - held[name] for name in names}
    return answer | {"held": held, "trades": trades}


def _print(answer: dict[str, Any]) -> None:
    money = "z,.2f" if abs(answer["start_wealth"]) + answer["inflow"] >= 100 else "z,.4f"
    wealth, inflow, withdrawal, left = (
        answer[key] for key in ("wealth", "inflow", "withdrawal", "left")
    )
    paid_in = f" and {inflow:{money}} paid in" if inflow else ""
    amount = f"{withdrawal:{money}}" if withdrawal else "nothing"
    say(f"In year {answer['t']:g}, with {wealth:{money}}{paid_in}, withdraw {amount}.")
    if left <= 0:
        say(f"Nothing is left to invest{f', and the debt is {-left:{money}}' * (left < 0)}.")
    elif answer["is_last"]:
        say(f"That is the plan's last withdrawal, and it leaves {left:{money}}.")
    else:
        keys = [key for key in _HEADINGS if key in answer]
        styles = {key: "+" * (key == "trades") + money for key in keys}
        rows = [
            [name, f"{weight:z.2%}", *(f"{answer[key][name]:{styles[key]}}" for key in keys)]
            for name, weight in answer["weights"].items()
        ]
        total = [f"{sum(answer[key].values()):{styles[key]}}" for key in keys]
        headings = [_HEADINGS[key] for key in keys]
        print_table(["holding", "weight", *headings], [*rows, ["total", "100.00%", *total]])
