"""The reflection of a wave from a stack of layers, as thin-film and seismic both have it."""
