"""`solve`, which runs any method on a user's own function and data. solve.py checks the arguments, request.py
divides the examples into parts, and part.py and fit.py give the steps in order.
"""
