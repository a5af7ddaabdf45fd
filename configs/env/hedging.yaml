_target_: ctrsq.Hedging
payoff: call            # call, put, digital, call_spread, put_spread, lookback, asian or barrier
spot: 100.0
strike: 100.0
upper_strike: null      # of a spread; null: 5% above the strike
track: null             # for a payoff of your own: maximum, minimum or average
barrier: null           # it voids the call; null: 10% above the spot and the strike
barrier_direction: null # up or down; null: the way from the spot to the barrier
quantity: 1.0           # options sold; negative if they are bought
horizon: 0.0821917808219178  # years to maturity: 30 days
steps: 30               # trades
cost: 0.0               # the share of each trade's value that is lost
position: 0.0           # shares held at the start
min_position: null      # null: no limit
max_position: null
market: lognormal       # lognormal, heston or jumps
sigma: 0.2              # the volatility a year; under heston, at the start
mu: null                # the stock's drift a year; null: the rate
rate: 0.0               # of interest, a year
long_sigma: null        # heston: the volatility to which it reverts; null: sigma
reversion: null         # heston: its speed; null: 1
vol_of_variance: null   # heston; null: 2
correlation: null       # heston: of the price and its variance; null: -0.7
variance_swap: null     # heston: whether one is traded as a second hedge; null: true
jump_intensity: null    # jumps: how many a year; null: 2
jump_mean: null         # jumps: of the change in the log price; null: -0.05
jump_std: null          # jumps; null: 0.05
