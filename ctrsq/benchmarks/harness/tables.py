"""Markdown tables of results."""

from collections.abc import Sequence

from ctrsq.benchmarks.harness.jobs import Record


def markdown(
    header: Sequence[str], rows: Sequence[Sequence[str]], measured: Sequence[Record] = ()
) -> str:
    """Aligned columns, and under them the hardware on which `measured` ran."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"
        for row in (header, ["-" * width for width in widths], *rows)
    ]
    if machines := sorted({record["hardware"] for record in measured}):
        lines += ["", f"One thread a job, on {'; '.join(machines)}."]
    return "\n".join(lines)


def two_digits(number: float) -> str:
    """Two significant digits, however small the number is.

    >>> [two_digits(number) for number in (3.14e-11, 0.000173, 3921.0)]
    ['3.1e-11', '0.00017', '3900']
    """
    return f"{float(f'{number:.2g}'):zg}"


def gap_text(point: Record) -> str:
    """The gap, with its error unless that is too small to show in the gap's two digits.

    >>> gap_text({"gap": 3e-11, "se": 0.0}), gap_text({"gap": 1.2e-6, "se": 2.2e-5})
    ('3e-11', '1.2e-06 ± 2.2e-05')
    """
    gap, error = point["gap"], point["se"]
    return two_digits(gap) + (f" ± {two_digits(error)}" if error > 0.01 * abs(gap) else "")
