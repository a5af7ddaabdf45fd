"""A market that is estimated from prices."""
