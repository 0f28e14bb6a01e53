"""What the benchmarks measure jaxeda against."""
