"""The paper's Algorithm 2 and its eight parameters as printed, and its experiment."""
