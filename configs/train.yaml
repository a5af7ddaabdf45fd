defaults:
  - oce: mv  # before env, which may choose a measure of its own
  - env: portfolio
  - model: auto
  - trainer: default
  - optimizer: null  # adam, adamw, sgd or a file of your own; null: SOAP
  - _self_

seed: 0
device: auto      # auto, cpu, cuda or cuda:N
data: null        # a log of episodes to learn from, in place of the env's dynamics
columns: null     # the log's labels, as {t:when,x0:level}; null: episode, t, x0, a0 and so on
time_unit: null   # if its times are dates: second, minute, hour, day, week, year or episode
date_order: null  # of its dates: dmy, mdy or ymd
resume: null      # a run folder to carry on in
eval_paths: null  # fresh paths for the final scores; null: by the size of the problem
threads: 1        # PyTorch's, in each process; it can change the result as a seed does
