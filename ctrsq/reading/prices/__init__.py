"""From a table to prices: its rows, its header, the series of each asset, and doubts."""
