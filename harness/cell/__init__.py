"""What a worker does: measuring one cell."""
