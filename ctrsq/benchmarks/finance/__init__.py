"""Hedging, market making, costs and retirement, beside published results and peers."""
