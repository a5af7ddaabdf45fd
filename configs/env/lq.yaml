_target_: ctrsq.LinearQuadratic
growth: 0.5         # dx = (growth x + gain a) dt + sigma dW
gain: 1.0
sigma: 0.5
state_cost: 1.0     # the reward is -(state_cost x^2 + action_cost a^2) / 2
action_cost: 1.0
terminal_cost: 1.0  # and -terminal_cost x^2 / 2 at the end
x0: 1.0
horizon: 1.0
steps: 50           # the grid on which the policy acts and is scored
discount: 0.5       # a rate
