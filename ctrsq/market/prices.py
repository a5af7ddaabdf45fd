"""The public path to the price reader, which lives in `ctrsq.reading.prices`."""

from ctrsq.reading.prices.frequency import periods_per_year
from ctrsq.reading.prices.read import read_prices

__all__ = ["periods_per_year", "read_prices"]
