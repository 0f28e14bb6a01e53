"""A model as an expression graph: reading a jaxpr, linear rows, sparsity, derivatives and tapes."""
