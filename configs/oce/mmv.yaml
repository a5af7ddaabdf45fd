_target_: ctrsq.MonotoneMeanVariance
alpha: 1.0  # risk aversion, per unit of the outcome
