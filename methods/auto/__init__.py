"""`auto`, the general solver: screening, local descents, and restarts for the examples still in doubt."""
