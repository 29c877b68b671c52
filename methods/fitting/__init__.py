"""`solve`, which runs any method on a user's own function and data. fit.py gives the steps in order."""
