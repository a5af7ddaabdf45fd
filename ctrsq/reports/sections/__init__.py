"""What each kind of env adds to a run's page. Importing a section registers it."""

from ctrsq.reports.sections import hedging, market, market_making, retirement
from ctrsq.reports.sections.base import env_opening, env_section

__all__ = ["env_opening", "env_section", "hedging", "market", "market_making", "retirement"]
