"""Which code is behind a result, and loading that code where it is a user's."""
