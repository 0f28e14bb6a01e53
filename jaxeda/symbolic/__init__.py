"""A model as algebra: its expression graph, and the reformulation of that."""
