_target_: ctrsq.models.MLP
width: 32  # units in a hidden layer of q; J has twice as many
depth: 2   # hidden layers
