"""The shapes that q may have as a function of the action, each with its exact peak."""
