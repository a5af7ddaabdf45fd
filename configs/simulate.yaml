defaults:
  - oce: mv  # it only decides how large the random actions are
  - env: portfolio
  - _self_

out: null         # a new .csv or .parquet file; null: log.parquet in the run folder
episodes: 20000
stamps: 50        # rows an episode: at 0, at the horizon and at random times between
min_stamps: null  # if set, each episode has from this many up to stamps
unfinished: 0.0   # the share of episodes that are cut off before the horizon
spread: 1.0       # a factor on the width of the random actions
seed: 0
