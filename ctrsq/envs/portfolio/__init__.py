"""A portfolio: the env, its costs and the limits on its weights."""

from ctrsq.envs.portfolio.env import Portfolio

__all__ = ["Portfolio"]
