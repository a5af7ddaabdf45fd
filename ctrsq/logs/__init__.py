"""Recorded episodes: their files, learning from them, and what they say of a policy."""
