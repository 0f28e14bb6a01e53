"""The hybrid's method for a model that gives nothing but its values. It runs in NumPy, by ask and tell."""
