"""The choices that settle what a price file leaves open."""

from dataclasses import dataclass

from ctrsq.errors import CtrsqError

CHOICES: dict[str, tuple[str | bool, ...]] = {
    "returns": ("percent", "fraction", "log", "gross", False),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "duplicates": ("first", "last"),
}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_prices`. None leaves the choice to the file."""

    column: str | None
    assets: list[str] | None
    returns: str | bool | None
    date_order: str | None
    decimal: str | None
    duplicates: str | None
    sheet: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in (None, *choices):
                listed = ", ".join(str(choice).lower() for choice in choices)
                raise CtrsqError(f"The option {option} is one of {listed}, not {value!r}.")


def remedy(option: str, *values: str) -> str:
    """The sentence that tells the user which option settles a doubt."""
    settings = " or ".join(f"{option}={value}" for value in values)
    return f"Set {settings} (env.{option} on the command line)."
