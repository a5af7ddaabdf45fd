"""What an account holds now: a mapping by name, or a file as a broker or a spreadsheet saves it."""

from ctrsq.reading.holdings.read import Holdings, read_holdings

__all__ = ["Holdings", "read_holdings"]
