"""`auto`, the general solver: a multistart method with adaptive restarts. method.py gives its steps in order."""
