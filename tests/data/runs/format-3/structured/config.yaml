# format_version: 3
env: Portfolio
env.mu:
- 0.15
- 0.25
env.sigma:
- 0.1
- 0.12
env.corr:
- - 1.0
  - 0.0
- - 0.0
  - 1.0
env.cash_rate: null
env.min_weight: null
env.max_weight: null
env.contribution: 0.0
env.x0: 1.0
env.horizon: 1.0
env.steps: 4
oce: MeanVariance
oce.alpha: 1.0
model: Structured
trainer: Settings
trainer.iterations: 4
trainer.paths: null
trainer.learning_rate: 1.0
trainer.increments: mirrored
trainer.exploration: 1.0
trainer.entropy: 0.0
trainer.dtype: auto
trainer.checkpoint_every: 10
trainer.retries: 1
trainer.optimizer: null
trainer.test_weight: null
seed: 0
device: cpu
data: null
eval_paths: 256
threads: 1
