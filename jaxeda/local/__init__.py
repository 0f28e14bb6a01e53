"""The local solve: an interior-point method, its Newton step, and walls at jumps."""
