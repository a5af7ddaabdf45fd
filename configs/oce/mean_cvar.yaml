_target_: ctrsq.MeanCVaR
tail: 0.1  # the worst share of outcomes, not a confidence level
weight: 0.5  # of CVaR; the rest is on the mean
