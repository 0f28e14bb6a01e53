"""The hybrid's partner on the host: linear master problems on HiGHS, sparse local solves, and proofs."""
