defaults:
  - cvar
  - _self_

tail: 0.05
