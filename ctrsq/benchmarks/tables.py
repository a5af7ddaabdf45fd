"""Markdown tables of results."""

from collections.abc import Sequence

from ctrsq.benchmarks.jobs import Record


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


def gap_text(point: Record) -> str:
    return f"{point['gap']:z.6f} ± {point['se']:.6f}"
