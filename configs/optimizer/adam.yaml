_target_: torch.optim.Adam
_partial_: true
lr: 0.01  # at the start of training; it falls to 0 in each cycle
