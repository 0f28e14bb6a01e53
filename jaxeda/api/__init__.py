"""`solve`, `solve_batch`, `optimum` and `AskTell`."""
