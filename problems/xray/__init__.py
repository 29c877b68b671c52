"""X-ray reflectometry: a simulated problem, a measured one, and the model that they share."""
