_target_: ctrsq.Execution
inventory: 1.0  # to be sold
sigma: 0.8      # the price's volatility
impact: 0.1     # selling at the rate a lowers the price received by impact x a
penalty: 5.0    # on the square of what is left at the end
horizon: 1.0
steps: 50       # the grid on which the policy acts and is scored
discount: 0.0   # a rate
