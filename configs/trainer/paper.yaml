_target_: ctrsq.PaperSettings
iterations: 200        # episodes, one an update
temperature: 0.02      # actions are drawn from exp(q / (temperature b1))
entropy: 0.0           # above 0, it is the temperature, and the normalisation is the soft one
value_rate: 0.2        # episode j's rate for J is value_rate (1 + j/delay)^(-value_decay)
value_decay: 0.6
q_rate: 0.003          # and likewise for q
q_decay: 0.6
delay: 1000.0
start: null            # any of the eight parameters, such as {a1:-4,sv:0.03}; null: a cold start
checkpoint_every: 100  # episodes
