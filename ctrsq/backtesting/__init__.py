"""The walk-forward backtest, from the plan of its folds to its page."""
