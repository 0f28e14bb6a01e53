"""The first-order method's pure step: relaxation, continuation, rounding, exchanges and restarts."""
