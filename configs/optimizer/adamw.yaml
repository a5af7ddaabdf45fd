_target_: torch.optim.AdamW
_partial_: true
lr: 0.01  # at the start of training; it falls to 0 in each cycle
weight_decay: 0.01
