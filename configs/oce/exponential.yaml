_target_: ctrsq.Exponential
alpha: 1.0  # risk aversion, per unit of the outcome
