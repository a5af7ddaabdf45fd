name: auto  # structured where that fits, else mlp
