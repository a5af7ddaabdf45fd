defaults:
  - oce: mv         # replaced by the run's own, unless you choose one
  - env: portfolio  # likewise
  - model: null     # needed only for a run that used networks of your own
  - _self_

run: ???          # a run folder; env.KEY and oce.KEY change what it was trained on
seed: 0
eval_paths: null  # fresh paths; null: by the size of the problem
