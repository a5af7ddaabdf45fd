defaults:
  - model: null  # needed only for a run that used networks of your own
  - _self_

run: ???   # a run folder
out: null  # the file to write; null: policy.onnx in the run folder
