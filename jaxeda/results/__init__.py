"""Verification of an answer, `Result`, and its plots."""
