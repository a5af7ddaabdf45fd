_target_: ctrsq.CVaR
tail: 0.1  # the worst share of outcomes, not a confidence level
