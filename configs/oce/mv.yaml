_target_: ctrsq.MeanVariance
alpha: 1.0  # risk aversion, per unit of the outcome
