"""What methods are made from: the state of a run, parameters, the order of points, and moves that several use."""
