"""One module for each command of `jpobench`, beside the helpers that only it uses."""
