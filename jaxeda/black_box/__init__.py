"""Solve a model that must be called point by point: the calls, their record, and runs that go by ask and tell."""
