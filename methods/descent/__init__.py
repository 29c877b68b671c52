"""The batched local search that `gauss-newton` and `auto` share."""
