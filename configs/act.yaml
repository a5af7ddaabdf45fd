defaults:
  - model: null  # needed only for a run that used networks of your own
  - _self_

run: ???       # a run folder
t: 0.0         # the time since the start of the horizon
state: null    # components by name, as in state.spot=101; the others are as at the start
y: 0.0         # the discounted running reward so far
format: table  # or json
