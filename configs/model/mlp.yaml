_target_: ctrsq.models.MLP
width: 32  # units in a hidden layer
depth: 2   # hidden layers
