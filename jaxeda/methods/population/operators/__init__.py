"""One module for each idea of the published algorithms. Random numbers come in as arguments."""
