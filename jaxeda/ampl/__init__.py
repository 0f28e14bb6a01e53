"""The .nl and .sol file formats, and the options of the AMPL protocol."""
