"""What is known of a model: its expression graph, derivatives, tapes, linear rows and sparsity."""
