"""Incompressible flow round obstacles: the problem, its torch definition, its CPU kernel and its reference."""
