"""Reading a user's own observations, however they were saved, and never by unpickling."""
