"""What runs and measures any method: simulation, counting, the clock, batching and the refinement."""
