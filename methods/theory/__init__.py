"""The experiments behind the paper's theory."""
