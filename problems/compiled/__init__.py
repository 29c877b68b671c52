"""What all CPU kernels share: cached compilation, SIMD vectors and the link to torch's autograd."""
