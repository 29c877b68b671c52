"""What all CPU kernels share: their compilation and their vector type."""
