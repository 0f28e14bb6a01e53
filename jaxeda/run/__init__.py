"""A plan, and the driver that carries it out, with checkpoints, progress and clusters."""
