"""The networks behind `model=mlp` in stored runs of format 2. They must never change."""
