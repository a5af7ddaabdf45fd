"""A module for each command, whose `run` takes the config and the run folder."""
