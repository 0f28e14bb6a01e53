"""The lifted, factorable form of a model: its terms, their ranges and convexity, and presolve."""
