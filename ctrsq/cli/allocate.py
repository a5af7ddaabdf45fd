"""ctrsq allocate"""

import json
from pathlib import Path
from typing import Any

from ctrsq import checks
from ctrsq.cli.configs import Config
from ctrsq.cli.withdrawal import print_withdrawal
from ctrsq.envs.costs import check_cost
from ctrsq.errors import CtrsqError
from ctrsq.market.allocation import allocate, holding_names
from ctrsq.market.withdrawal import is_retirement
from ctrsq.models import Policy
from ctrsq.reports.terminal import print_table, say
from ctrsq.runs.folder import read_policy_file


def run(config: Config, folder: Path) -> None:
    """Only the allocation goes to stdout, and nothing is written."""
    checks.choice("format", config["format"], ["table", "json"])
    stored = read_policy_file(str(config["run"]))
    policy = Policy.from_data(stored["policy"])
    if is_retirement(policy):
        print_withdrawal(config, policy, stored["holdings"])
        return
    names = holding_names(policy, stored.get("holdings"))
    if config["holdings"] is not None:
        has_cash = (stored["env"]["arguments"] or {}).get("cash_rate") is not None
        allocation = _trades(config, policy, names, names[-1] if has_cash else None)
    elif idle := [key for key in ("column", "cost") if config[key] is not None]:
        raise CtrsqError(f"{idle[0]} concerns the trades from your holdings: add holdings=FILE.")
    else:
        allocation = allocate(policy, names, config["t"], config["wealth"], config["start_wealth"])
    if config["format"] == "json":
        print(json.dumps(allocation, indent=2))
    else:
        _print(allocation)


def _trades(config: Config, policy: Policy, names: list[str], cash: str | None) -> dict[str, Any]:
    from ctrsq.market.trades import wealth_of, with_trades  # Arrow loads slowly
    from ctrsq.reading.holdings import read_holdings

    cost = None if config["cost"] is None else check_cost(config["cost"])
    column = None if config["column"] is None else str(config["column"])
    holdings = read_holdings(config["holdings"], names, cash, column)
    wealth = wealth_of(holdings, config["wealth"])
    allocation = allocate(policy, names, config["t"], wealth, config["start_wealth"])
    return with_trades(allocation, holdings, cash, cost)


def _print(allocation: dict[str, Any]) -> None:
    money = "z,.2f" if abs(allocation["wealth"]) >= 100 else "z,.4f"
    layout = [
        ("weights", "weight", "z.2%"),
        ("amounts", "amount", money),
        ("held", "held now", money),
        ("trades", "buy (+) or sell (-)", f"+{money}"),
    ]
    columns = {
        heading: [
            f"{x:{style}}" for x in (*allocation[key].values(), sum(allocation[key].values()))
        ]
        for key, heading, style in layout
        if key in allocation
    }
    names = [*allocation["weights"], "total"]
    print_table(["holding", *columns], zip(names, *columns.values(), strict=True))
    if (cost := allocation.get("cost")) is not None:
        say(
            f"The trades cost {cost:{money}}, which the amounts allow for. The policy does not "
            "plan for costs, so a small trade may not be worth making."
        )
