"""A log as a record of one env: read with its sizes, names and horizon, and held against them."""

from typing import Any

import numpy as np
import torch

from ctrsq.envs import Env, Portfolio
from ctrsq.envs.contract import check_rewards
from ctrsq.errors import CtrsqError, warn
from ctrsq.logs.files.format import TrajectoryLog, read_log

LOG_OPTIONS = ("columns", "time_unit", "date_order")
NEARLY = 0.05  # of a step: an episode that ends this near to the horizon has reached it


def log_of(env: Env, data: Any, **options: Any) -> TrajectoryLog | None:
    """`data` is a path, a DataFrame, a log or None, and `options` are `LOG_OPTIONS`."""
    if isinstance(data, TrajectoryLog | None):
        if given := [key for key, value in options.items() if value is not None]:
            raise CtrsqError(f"{given[0]} says how to read a log, but data names no file or table.")
        log = data
    else:
        if not isinstance(env, Env):
            check_rewards(env, torch.empty(0))  # it words the refusal
        states, actions = _names(env)
        options |= {"state_names": states, "action_names": actions, "horizon": env.horizon}
        log = read_log(data, len(states), len(actions), **options)
    if log is not None and (complaint := missing_ends(log, env.horizon)):
        warn(complaint)
    return log


def _names(env: Env) -> tuple[list[str], list[str]]:
    states, actions = len(env.x0), env.actions.size
    if isinstance(env, Portfolio) and (states, actions) == (1, len(env.holdings)):
        return ["wealth"], env.holdings
    return env.schema.state_labels(states), env.schema.action_labels(actions)


def missing_ends(log: TrajectoryLog, horizon: float) -> str | None:
    """The complaint if no episode reaches the horizon, where the terminal reward is earned."""
    lasts = log.starts[1:] - 1
    left, step = horizon - log.t[lasts], np.median(log.t[lasts] - log.t[lasts - 1])
    if left.min() <= 1e-7 * horizon or np.median(left) <= NEARLY * step:
        return None
    cause = "Every episode seems to lack its last row" if np.median(left) < 1.5 * step else None
    return (
        f"{cause or 'Every episode is cut off'}: none reaches the horizon, {horizon:g}, and half "
        f"end by t = {horizon - np.median(left):.4g}. The policy's last steps and its score are "
        "then guesses. End each episode with a row that holds its state at the horizon, or lower "
        "env.horizon."
    )
