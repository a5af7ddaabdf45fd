_target_: ctrsq.Power
gamma: 3.0  # relative risk aversion
