"""The choices that settle what a price file leaves open."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ctrsq.errors import CtrsqError
from ctrsq.reading.prices.words import Field, field_of
from ctrsq.reading.tables import NumberColumn, Table
from ctrsq.reading.tables.dates import ORDERS

CHOICES: dict[str, tuple[str | bool, ...]] = {
    "returns": ("percent", "fraction", "log", "gross", False),
    "date_order": ORDERS,
    "decimal": ("point", "comma"),
    "duplicates": ("first", "last"),
}
DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}
RETURN_CODES = r"^\.?[A-Z]$"  # CRSP and SAS give the reason for a missing return as a letter


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_prices`. None leaves the choice to the file."""

    column: str | None = None
    assets: Sequence[str] | None = None
    returns: str | bool | None = None
    date_order: str | None = None
    decimal: str | None = None
    duplicates: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for option in ("column", "sheet"):  # the command line turns a name like 2023 into a number
            if (value := getattr(self, option)) is not None:
                object.__setattr__(self, option, str(value))
        if (assets := self.assets) is not None:
            names = assets if isinstance(assets, Iterable) else [assets]
            names = assets.split(",") if isinstance(assets, str) else names
            object.__setattr__(self, "assets", [str(name).strip() for name in names])
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in (None, *choices):
                listed = ", ".join(str(choice).lower() for choice in choices)
                raise CtrsqError(f"The option {option} is one of {listed}, not {value!r}.")

    def numbers(self, table: Table, column: int, label: str) -> NumberColumn:
        """A column, to be read under these options."""
        codes = RETURN_CODES if self.returns or field_of(label) is Field.RETURN else None
        advice = remedy("decimal", "point", "comma")
        return NumberColumn(table, column, label, advice, DECIMAL_MARKS[self.decimal], codes)


def remedy(option: str, *values: str) -> str:
    """The sentence that tells the user which option settles a doubt."""
    settings = " or ".join(f"{option}={value}" for value in values)
    return f"Set {settings} (env.{option} on the command line)."
