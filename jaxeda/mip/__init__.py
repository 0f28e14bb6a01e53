"""The MIP search on the host: outer approximation, large neighbourhood search, diving and QUBO search."""
