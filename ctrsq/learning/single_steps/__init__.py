"""Learning from steps as they were observed, where they cannot be replayed."""
