"""Trade-offs that take one training for each point, and their pages."""
