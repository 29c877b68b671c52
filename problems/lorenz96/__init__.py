"""The Lorenz 96 model: the problem with its torch definition, and its CPU kernel."""
