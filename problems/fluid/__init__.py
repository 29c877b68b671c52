"""Incompressible flow round obstacles: the problem, its definition, its CPU kernels and its reference."""
