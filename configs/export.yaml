run: ???   # a run folder
out: null  # the file to write; null: policy.onnx in the run folder
