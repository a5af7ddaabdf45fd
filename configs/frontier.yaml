defaults:
  - oce: mv
  - env: portfolio
  - model: auto
  - trainer: default
  - _self_

values: null  # a list of alpha, gamma, tail, weight or a retiree's kappa; null: a spread
seed: 0
device: auto  # auto, cpu, cuda or cuda:N
