run: ???            # a run folder, whose env is a portfolio or a market
t: 0.0              # years since the start of the horizon
wealth: null        # now; null: as at the start
start_wealth: null  # your wealth at t=0, if it is not the run's env.x0
format: table       # or json
