"""ctrsq allocate"""

import json
from pathlib import Path

from ctrsq import checks
from ctrsq.cli.configs import Config
from ctrsq.market.allocation import allocate
from ctrsq.models import Policy
from ctrsq.reports.terminal import print_table
from ctrsq.runs.folder import read_policy_file


def run(config: Config, folder: Path) -> None:
    """Only the allocation goes to stdout, and nothing is written."""
    checks.choice("format", config["format"], ["table", "json"])
    stored = read_policy_file(str(config["run"]))
    when = (config[key] for key in ("t", "wealth", "start_wealth"))
    allocation = allocate(Policy.from_data(stored["policy"]), stored.get("holdings"), *when)
    if config["format"] == "json":
        print(json.dumps(allocation, indent=2))
        return
    wealth, amounts = allocation["wealth"], allocation["amounts"]
    places = 2 if abs(wealth) >= 100 else 4
    rows = [(name, weight, amounts[name]) for name, weight in allocation["weights"].items()]
    print_table(
        ["holding", "weight", "amount"],
        [
            [name, f"{weight:z.2%}", f"{amount:z,.{places}f}"]
            for name, weight, amount in [*rows, ("total", 1.0, wealth)]
        ],
    )
