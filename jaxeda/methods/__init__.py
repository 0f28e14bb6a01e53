"""The planner, and a folder for each method. Outside its folder, a method is known by its `__init__.py` alone."""
