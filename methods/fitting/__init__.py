"""`methods.solve`: any method on a user's own function and data."""
