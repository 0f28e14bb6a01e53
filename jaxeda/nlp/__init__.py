"""Local NLP solves, dense in JAX and sparse on the host, and the sensitivities of an answer."""
