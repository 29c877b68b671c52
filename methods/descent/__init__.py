"""The batched trust-region method that `gauss-newton`, `auto` and `descend` share."""
