"""All that depends on JAX's settings, compiler or internals: scopes, compiled programs and their cache."""
