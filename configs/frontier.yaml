defaults:
  - env: portfolio
  - oce: mv
  - model: auto
  - trainer: default
  - _self_

values: null  # a list of alpha, gamma, tail or weight; null: a spread that suits the measure
seed: 0
device: auto  # auto, cpu, cuda or cuda:N
