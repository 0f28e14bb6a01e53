"""The base classes, and the published algorithms."""
