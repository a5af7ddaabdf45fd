"""A policy's action for today, in the user's own money."""
