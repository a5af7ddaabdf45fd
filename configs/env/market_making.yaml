_target_: ctrsq.MarketMaking
sigma: 2.0             # the mid price moves by sigma dW
intensity: 140.0       # a quote at depth d trades at the rate intensity * exp(-decay * d)
decay: 1.5
inventory: 0           # at the start
max_inventory: 30      # long or short
penalty: 0.0           # times the squared inventory, a unit of time
terminal_penalty: 0.0  # times the squared inventory at the end
max_depth: null        # null: 8 / decay
horizon: 1.0
steps: 200             # at least intensity * horizon
