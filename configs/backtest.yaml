defaults:
  - oce: mv
  - env: market
  - model: auto
  - trainer: default
  - _self_

cost: 0.001       # the share of each purchase and sale that is lost; 0.001 is 10 basis points
plan_costs: true  # false: the policy ignores the cost, which is only charged
warmup: null      # years before the first trade; null: the window, or else 3
window: null      # years that each fit looks back; null: all
seed: 0
device: auto      # auto, cpu, cuda or cuda:N
jobs: null        # folds that train side by side; null: one for each core, or one on a GPU
resume: null      # a backtest's folder to carry on in
