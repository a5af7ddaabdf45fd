_target_: ctrsq.models.Generic
width: 32  # units in a hidden layer
depth: 2   # hidden layers
