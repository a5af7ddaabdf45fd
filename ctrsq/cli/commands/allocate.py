"""ctrsq allocate"""

import json
from pathlib import Path
from typing import Any

from ctrsq import checks
from ctrsq.allocation.weights import allocate, holding_names, plans_for_costs
from ctrsq.allocation.withdrawal import is_retirement
from ctrsq.cli.commands.withdrawal import print_withdrawal
from ctrsq.cli.configs import Config, stored_policy
from ctrsq.envs.portfolio.costs import asset_costs
from ctrsq.errors import CtrsqError, warn
from ctrsq.models import Policy
from ctrsq.reports.terminal import print_table, say
from ctrsq.runs.folder import read_policy_file

LEAST_TRADE = 2e-4  # of wealth, which is about how exactly the edge of a no-trade band is found


def run(config: Config, folder: Path) -> None:
    """Only the allocation goes to stdout, and nothing is written."""
    checks.choice("format", config["format"], ["table", "json"])
    stored = read_policy_file(str(config["run"]))
    policy = stored_policy(config, stored)
    if is_retirement(policy):
        print_withdrawal(config, policy, stored["holdings"])
        return
    names = holding_names(policy, stored.get("holdings"))
    if config["holdings"] is not None:
        allocation = _trades(config, policy, names, stored["env"]["arguments"] or {})
    elif idle := [key for key in ("column", "cost") if config[key] is not None]:
        raise CtrsqError(f"{idle[0]} concerns the trades from your holdings: add holdings=FILE.")
    else:
        allocation = allocate(policy, names, config["t"], config["wealth"], config["start_wealth"])
    if config["format"] == "json":
        print(json.dumps(allocation, indent=2))
    else:
        _print(allocation, plans_for_costs(policy))


def _trades(config: Config, policy: Policy, names: list[str], env: Config) -> dict[str, Any]:
    """`env` holds the arguments of the run's env."""
    from ctrsq.allocation.trades import wealth_of, with_trades  # Arrow loads slowly
    from ctrsq.reading.holdings import read_holdings

    cash = [] if env.get("cash_rate") is None else names[-1:]
    costs = planned = env.get("cost")
    if config["cost"] is not None:
        costs = asset_costs(config["cost"], names[: len(names) - len(cash)])
    if planned and costs != planned:
        warn("The policy planned for the run's env.cost. Another cost only prices its trades.")
    column = None if config["column"] is None else str(config["column"])
    holdings = read_holdings(config["holdings"], names, cash[0] if cash else None, column)
    wealth = wealth_of(holdings, config["wealth"])
    present = [size / sum(holdings.sizes) for size in holdings.sizes]
    allocation = allocate(policy, names, config["t"], wealth, config["start_wealth"], present)
    least = LEAST_TRADE * plans_for_costs(policy)
    return with_trades(allocation, present, costs and costs + [0.0] * len(cash), least)


def _print(allocation: dict[str, Any], planned: bool) -> None:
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
    for row, trade in enumerate(allocation.get("trades", {}).values()):
        if not trade:
            columns[layout[-1][1]][row] = "no trade"
    names = [*allocation["weights"], "total"]
    print_table(["holding", *columns], zip(names, *columns.values(), strict=True))
    if "trades" in allocation and not any(allocation["trades"].values()):
        say("No trade is worth making: keep what you hold.")
    elif (cost := allocation.get("cost")) is not None:
        say(f"The trades cost {cost:{money}}, which the amounts allow for.")
        if not planned:
            say("The policy does not plan for costs, so a small trade may not be worth making.")
            say("To plan for them, train with env.cost.")
