"""Saving cells to a result folder, in a way that is safe to kill at any point."""
