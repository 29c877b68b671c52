"""The forced Kuramoto-Sivashinsky equation: the problem, its torch definition and its CPU kernel."""
