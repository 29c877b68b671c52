"""The neural networks of the learning methods, sized from the shapes of their data, and their training."""
