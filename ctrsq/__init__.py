"""Risk-sensitive reinforcement learning in continuous time."""
