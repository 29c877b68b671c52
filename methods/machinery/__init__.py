"""The runtime of every method: simulation, call counting, timing, batching and the refinement."""
