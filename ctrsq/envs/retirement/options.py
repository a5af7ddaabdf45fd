"""From a user's keys to a market and to the flows of each year, with messages that name the key."""

from typing import Any, NamedTuple

import torch

from ctrsq import checks
from ctrsq.envs.actions import Weights
from ctrsq.envs.portfolio.env import _correlation
from ctrsq.envs.portfolio.limits import limited_weights
from ctrsq.envs.retirement.limits import WithdrawalLimits
from ctrsq.envs.retirement.markets import Kou, KouJumps, Resampled
from ctrsq.envs.units import check_units
from ctrsq.errors import CtrsqError

Arguments = dict[str, Any]  # the env's arguments

MOST_YEARS = 100  # of saving, and of withdrawals
STOCK = Kou(0.0774, 0.1202, 0.3243, 0.3793, 7.7209, 5.9989)  # Chen and Dang's, in real terms
JUMP_KEYS = ("jump_intensity", "jump_up_chance", "jump_up_rate", "jump_down_rate")
KOU_KEYS = ("mu", "sigma", *JUMP_KEYS)
READING_KEYS = ("column", "returns", "date_order", "decimal", "duplicates", "sheet", "encoding")
FILE_KEYS = ("inflation", "start", "end", *READING_KEYS)


class Assets(NamedTuple):
    names: list[str]
    market: KouJumps | Resampled


def rate(key: str, value: Any, **limits: float) -> float:
    value = checks.number(key, value, **limits)
    check_units({key: value}, refuse=True, mu=0.5, sigma=2.0, cash_rate=0.3)  # all are real
    return value


def withdrawal_limits(terms: Arguments) -> WithdrawalLimits:
    """A row for each year of saving, and then for each withdrawal."""
    years = checks.count("years", terms["years"], most=MOST_YEARS)
    saving = checks.count("saving_years", terms["saving_years"], least=0, most=MOST_YEARS)
    floor = checks.number("min_withdrawal", terms["min_withdrawal"], least=0)
    ceiling = checks.number("max_withdrawal", terms["max_withdrawal"], above=0)
    if floor > ceiling:
        raise CtrsqError(f"min_withdrawal, {floor:g}, is above max_withdrawal, {ceiling:g}.")
    contribution = checks.number("contribution", terms["contribution"], least=0)
    if contribution and not saving:
        raise CtrsqError("contribution is paid in the saving_years, which are 0. Or set income.")
    income = checks.vector("income", terms["income"])
    if len(income) not in (1, years + 1) or min(income) < 0:
        raise CtrsqError(
            f"income is one amount, or one for each of the {years + 1} withdrawals, and none can "
            f"be negative. It is {terms['income']}."
        )
    wait = checks.count("income_delay", terms["income_delay"], least=0, most=years)
    if wait and len(income) > 1:
        raise CtrsqError("income_delay is for an income of one amount. Begin the list with zeros.")
    income = income if len(income) > 1 else [0.0] * wait + income * (years + 1 - wait)
    return WithdrawalLimits(
        floor=[0.0] * saving + [floor] * (years + 1),
        ceiling=[0.0] * saving + [ceiling] * (years + 1),
        inflow=[contribution] * saving + income,
    )


def mix_of(holdings: list[str], max_weight: Any) -> Weights:
    if len(holdings) < 2:
        raise CtrsqError("One asset leaves nothing to choose: add another, or set cash_rate.")
    mix = limited_weights(holdings, 0.0, max_weight, {})
    if (most := max(mix.max_weight or [1.0])) > 1:
        raise CtrsqError(f"max_weight is a share, so it cannot be {most:g}. For 60%, write 0.6.")
    return mix


def with_history(terms: Arguments) -> Arguments:
    """With what was read from `prices` in its place, so that a stored run needs no file."""
    if terms["prices"] is None:
        _refuse(terms, FILE_KEYS, "that concerns a file of prices, and mu is real already")
        return terms
    from ctrsq.envs.retirement.history import read_record  # pandas loads slowly

    if isinstance(inflation := terms["inflation"], int | float):
        rate("inflation", inflation)
    given = {key: terms[key] for key in ("prices", "assets", *FILE_KEYS)}
    assets, growth, source = read_record(own_means=terms["mu"] is not None, **given)
    read = {"assets": assets, "history": {"growth": growth, "source": source}}
    return terms | dict.fromkeys(("prices", *FILE_KEYS)) | read


def assets_of(terms: Arguments) -> Assets:
    market = _jump_diffusion(terms) if terms["history"] is None else _resampled(terms)
    size, names = len(market.means), terms["assets"]
    if names is None:
        return Assets(["stock"] if size == 1 else [f"asset {i + 1}" for i in range(size)], market)
    names = [str(name).strip() for name in checks.entries("assets", names)]
    if len(set(names) - {"", "cash", "withdrawal"}) != size or len(names) != size:
        raise CtrsqError(
            f"assets must have {size} different name(s), other than cash and withdrawal, "
            f"not {names}."
        )
    return Assets(names, market)


def _resampled(terms: Arguments) -> Resampled:
    _refuse(terms, ("sigma", "corr", *JUMP_KEYS), "the prices decide that")
    growth = torch.tensor(terms["history"]["growth"], dtype=torch.float64)
    if terms["mu"] is not None:
        mu = [rate("mu", each) for each in _one_each("mu", terms["mu"], growth.shape[1])]
        growth = growth * growth.new_tensor(mu).exp() / growth.mean(0)
    return Resampled(growth)


def _jump_diffusion(terms: Arguments) -> KouJumps:
    """One asset has the default stock's parameters unless told otherwise. Several have none."""
    size = 1 if terms["mu"] is None else len(checks.vector("mu", terms["mu"]))
    defaults = dict(zip(KOU_KEYS, STOCK, strict=True)) if size == 1 else {"jump_intensity": 0}
    columns: dict[str, list[float]] = {}
    for key in KOU_KEYS:
        if key in JUMP_KEYS[1:] and not any(columns["jump_intensity"]):
            _refuse(terms, (key,), "jump_intensity is 0")
        elif (value := defaults.get(key) if terms[key] is None else terms[key]) is None:
            raise CtrsqError(f"{key} needs a value for each of the {size} assets of mu.")
        else:
            columns[key] = _one_each(key, value, size)
    assets = [_checked(Kou(*values)) for values in zip(*columns.values(), strict=True)]
    return KouJumps(assets, _correlation(0.0 if terms["corr"] is None else terms["corr"], size))


def _checked(asset: Kou) -> Kou:
    rate("mu", asset.mu)
    rate("sigma", asset.sigma, above=0)
    if checks.number("jump_intensity", asset.intensity, least=0) > 100:
        raise CtrsqError(f"jump_intensity is at most 100 a year, not {asset.intensity:g}.")
    if checks.number("jump_up_chance", asset.up_chance, least=0) > 1:
        raise CtrsqError(f"jump_up_chance is a chance, so at most 1, not {asset.up_chance:g}.")
    for key, value in zip(JUMP_KEYS[2:], (asset.up_rate, asset.down_rate), strict=True):
        if value <= 2:
            raise CtrsqError(
                f"{key} is 1 over the mean size of a jump in the log price, and must be above "
                f"2, not {value:g}. For jumps of 10%, write 10."
            )
    return asset


def _one_each(key: str, value: Any, size: int) -> list[float]:
    values = checks.vector(key, value)
    if len(values) not in (1, size):
        raise CtrsqError(f"{key} has {len(values)} entries for {size} asset(s).")
    return values * (size // len(values))


def _refuse(terms: Arguments, keys: tuple[str, ...], why: str) -> None:
    for key in keys:
        if terms[key] is not None:
            raise CtrsqError(f"{key} is set, but {why}.")
