"""Arrays, platforms, files, random numbers, and JAX's settings, internals and compiled programs."""
