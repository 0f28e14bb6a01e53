"""The ideas of the published algorithms, each as pure array functions."""
