"""The figures and claims that the paper published, and the comparison of our results with them."""
