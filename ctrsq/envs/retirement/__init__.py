"""Spending down savings: the env, its markets and the limits on a withdrawal."""

from ctrsq.envs.retirement.env import Retirement

__all__ = ["Retirement"]
