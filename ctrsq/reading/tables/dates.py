"""Dates as people spell them. The order of day and month is settled for a whole column."""

import calendar
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.tables.words import DATE_FILLERS, fold, month_of

CLOCK = re.compile(
    r"(?:T|\s)\s*(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?[Mm]\b\.?)?"
    r"\s*(?:([A-Z]{1,5})\b)?\s*(?:([-+])(\d\d):?(\d\d)?)?"
)
YEARS = range(1700, 2200)
EXCEL_DAY_ZERO = datetime(1899, 12, 30)
ORDERS = ("dmy", "mdy", "ymd")


class Spelling(NamedTuple):
    """One cell, taken apart."""

    parts: tuple[int, int, int]
    is_ymd: bool  # otherwise the parts are as written, in an order still to be found
    seconds: float = 0.0
    utc_offset: float | None = None  # in seconds

    def day(self, order: str) -> date | None:
        year, month, day = (
            self.parts if self.is_ymd else (self.parts[order.index(part)] for part in "ymd")
        )
        try:
            return date(_full_year(year), month, day)
        except ValueError:
            return None


def spell(cell: str, numeric: bool = False) -> Spelling | None:
    """A date's parts, or None. With `numeric`, years, Excel serials and Unix times count too."""
    cell = cell.removeprefix("=").strip("'\"").partition(" (")[0]  # the name of a zone
    if len(cell) > 60:
        return None
    month = re.fullmatch(r"[01]\d\.\d{4}" if numeric else r"0\d\.\d{4}", cell)
    if re.fullmatch(r"\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?", cell) and not month:
        return _spell_number(float(cell.replace(",", ".")), numeric)
    if stamp := re.fullmatch(r"([1-8]\d{3})-(\d\d)-(\d\d) 00:00:00(?:\.0+)?", cell):
        # A DataFrame's midnights count in any century, as simulated prices may run that long.
        return Spelling((int(stamp[1]), int(stamp[2]), int(stamp[3])), True)
    clock = CLOCK.search(cell)
    day = _spell_day(f"{cell[: clock.start()]} {cell[clock.end() :]}" if clock else cell)
    if day is None or clock is None:
        return day
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    offset = 0 if zone in ("Z", "UTC", "GMT") else None
    if sign:
        offset = int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return day._replace(seconds=seconds, utc_offset=offset)


def _spell_number(number: float, numeric: bool) -> Spelling | None:
    whole = int(min(number, 1e20))
    if whole == number:
        if whole // 10_000 in YEARS and 1 <= whole // 100 % 100 <= 12 and 1 <= whole % 100 <= 31:
            return Spelling((whole // 10_000, whole // 100 % 100, whole % 100), True)
        if whole // 100 in YEARS:
            return _month_end(whole // 100, whole % 100)
        if numeric and whole in YEARS:
            return _month_end(whole, 12)
    elif numeric and whole in YEARS and abs(100 * number - round(100 * number)) < 1e-6:
        return _month_end(whole, round(100 * number) % 100)  # 2020.01 is January, 2020.1 October
    if numeric and 10_000 < number < 80_000:
        return _spell_moment(EXCEL_DAY_ZERO + timedelta(seconds=round(number * 86_400)), None)
    for ticks in (1, 1e3, 1e6, 1e9) if numeric else ():
        if 1e8 < number / ticks < 5e9:
            return _spell_moment(datetime(1970, 1, 1) + timedelta(seconds=number / ticks), 0)
    return None


def _spell_moment(moment: datetime, utc_offset: float | None) -> Spelling:
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return Spelling((moment.year, moment.month, moment.day), True, seconds, utc_offset)


def _spell_day(text: str) -> Spelling | None:
    text = text.strip()
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", text):
        return _month_end(int(quarter[1] or quarter[4]), 3 * int(quarter[2] or quarter[3]))
    if period := re.fullmatch(r"(\d{4}) ?(?:[-/M年]|년 ?)(\d\d?)[月월]?|(\d\d?)[-/.](\d{4})", text):
        return _month_end(int(period[1] or period[4]), int(period[2] or period[3]))
    digits = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if fold(word) not in DATE_FILLERS]
    if any(len(part) not in (1, 2, 4) for part in digits) or len(words) > 1:
        return None
    if words:
        month = month_of(words[0])
        return _spell_named_month(month, digits) if month else None
    if len(digits) != 3 or len(digits[1]) > 2 or re.search(r"\d,\d|[:%$]", text):
        return None
    first, second, third = map(int, digits)
    if first in YEARS or third in YEARS or (max(first, third) < 100 and len(digits[2]) == 2):
        return Spelling((first, second, third), is_ymd=first in YEARS)
    return None


def _spell_named_month(month: int, digits: list[str]) -> Spelling | None:
    if len(digits) == 1 and len(digits[0]) > 1:
        return _month_end(_full_year(int(digits[0])), month)
    if len(digits) != 2:
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return Spelling((int(year), month, int(day)), True)


def _month_end(year: int, month: int) -> Spelling | None:
    if year not in YEARS or not 1 <= month <= 12:
        return None
    return Spelling((year, month, calendar.monthrange(year, month)[1]), True)


def _full_year(year: int) -> int:
    """Two digits mean the latest such year up to next year."""
    if year >= 100:
        return year
    latest = date.today().year + 1
    return latest - (latest - year) % 100


def resolve(
    cells: list[str],
    spellings: list[Spelling],
    order: str | None,
    where: Callable[[int], str],
    remedy: Callable[..., str],
) -> pd.DataFrame:
    """The `local` time of each cell as written, and its `utc` time where it gives a zone.

    `remedy(*orders)` is the sentence that tells the user how to choose an order.
    """
    if all(spelling.is_ymd for spelling in spellings):
        order = "ymd"
    orders = (order,) if order else ORDERS
    days = {order: [spelling.day(order) for spelling in spellings] for order in orders}
    valid = {o: np.array(d, dtype="datetime64[D]") for o, d in days.items() if None not in d}
    if not valid:
        best = min(days, key=lambda order: days[order].count(None))
        bad = days[best].index(None)
        detail = "" if spellings[bad].is_ymd else f" in the order {best}, which the column follows"
        raise CtrsqError(f"{where(bad)}: {cells[bad]!r} is not a date{detail}.")
    chosen = valid[order or _settle_order(valid, cells, where, remedy)]
    clocks = np.array([(s.seconds, s.utc_offset) for s in spellings], dtype=float).reshape(-1, 2)
    since_midnight, offsets = (1e6 * clocks).round().astype("timedelta64[us]").T
    local = chosen + since_midnight
    return pd.DataFrame({"local": local, "utc": local - offsets})


def _settle_order(
    readings: dict[str, np.ndarray],
    cells: list[str],
    where: Callable[[int], str],
    remedy: Callable[..., str],
) -> str:
    if "ymd" in readings and len(readings) > 1:
        # 16/06/23 can be read year first, but then the days scatter over many years.
        others = min(np.ptp(days) for order, days in readings.items() if order != "ymd")
        if np.ptp(readings["ymd"]) >= others:
            readings = {order: days for order, days in readings.items() if order != "ymd"}
    first, *rest = readings
    differs = np.any([readings[order] != readings[first] for order in readings], axis=0)
    if not differs.any():
        return first
    at = int(differs.argmax())
    meanings = " or ".join(str(days[at]) for days in readings.values())
    doubt = f"{where(at)}: day and month cannot be told apart, so {cells[at]!r} may be {meanings}."
    even = [order for order, days in readings.items() if _evenly_spaced(days)]
    if len(even) != 1:
        raise CtrsqError(f"{doubt} {remedy(first, *rest)}")
    advice = remedy(*readings)
    warn(f"{doubt} Only {even[0]} spaces the dates evenly, so it was taken. {advice}")
    return even[0]


def _evenly_spaced(days: np.ndarray) -> bool:
    """Such as the first of each month, over more than a year."""
    gaps = np.diff(np.unique(days)).astype(int)
    return len(gaps) >= 12 and gaps.min() > 1 and gaps.max() <= 1.3 * gaps.min()
