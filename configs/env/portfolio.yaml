_target_: ctrsq.Portfolio
mu: [0.15, 0.25]    # each asset's drift, a year
sigma: [0.1, 0.12]  # each asset's volatility, a year
corr: 0.0           # one number for every pair, or a matrix
cash_rate: null     # null: no cash
min_weight: null    # null, a number, a list or {cash:0.05}; cash counts as a holding
max_weight: null    # the same
groups: null        # to limit by name too, as {risky:[asset 1,asset 2]}
cost: null          # the share of a purchase or sale that is lost, as 0.001, or one for each asset
start_weights: null # with a cost: a list or {cash:1}; null: all in the last holding
contribution: 0.0   # money paid in, a year
x0: 1.0             # wealth at the start
horizon: 1.0        # years
steps: 1000         # the grid on which the policy acts and is scored
