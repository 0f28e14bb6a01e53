"""The hybrid, our own algorithm: its step, lanes, jobs, branching, moves and stopping rule."""
