"""The problem, the solvers' steps, the loop that runs them, and how to differentiate the result."""
