"""The reflection of a wave from a stack of layers, which the thin-film and seismic problems share."""
