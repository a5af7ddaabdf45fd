_target_: torch.optim.SGD
_partial_: true
lr: 0.03  # the length of a step, as gradients have a length of 1
momentum: 0.9
