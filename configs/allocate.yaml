defaults:
  - model: null  # needed only for a run that used networks of your own
  - _self_

run: ???            # a run folder, whose env is a portfolio or a market
t: 0.0              # years since the start of the horizon
wealth: null        # now; null: the sum of the holdings, or else as at the start
start_wealth: null  # your wealth at t=0, if it is not the run's env.x0
holdings: null      # what you hold now, in money: a file, or {NAME:1000,cash:50}
column: null        # of that file, with the values; null: found by its label
cost: null          # the share of each purchase and sale that is lost; null: the run's env.cost
format: table       # or json
