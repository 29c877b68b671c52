"""Where and when each cell runs: on a Ray cluster, or serially."""
