"""The augmented SDE, a whole batch of paths a step."""

from ctrsq.rollout.engine import Actor, Simulator, time_grid
from ctrsq.rollout.strides import coarse_grid
from ctrsq.rollout.totals import Totals
from ctrsq.rollout.trajectory import State, Trajectory

__all__ = ["Actor", "Simulator", "State", "Totals", "Trajectory", "coarse_grid", "time_grid"]
