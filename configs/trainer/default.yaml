_target_: ctrsq.Settings
iterations: null      # null: until more would gain little
paths: null           # paths in an iteration, over all processes; null: chosen for the problem
learning_rate: 1.0    # a factor on the optimiser's rate
increments: mirrored  # or observed, where a step cannot be replayed, or for a log's direct route
exploration: 1.0      # a factor on how far exploratory actions stray
entropy: 0.0          # the temperature; above 0, the soft normalisation replaces the hard one
dtype: auto           # float32, float64, or auto: float64 where float32 would lose the steps
checkpoint_every: 10  # iterations
retries: 1            # further attempts of an open-ended run, while its gap estimate is large
