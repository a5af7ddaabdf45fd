"""Problems as users bring them, each with its solution. The learner never sees a solution."""
