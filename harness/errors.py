"""The errors that end a command with one message instead of a traceback."""


class InputError(ValueError):
    """Input that cannot be used (status 2). The message names the cause."""


class RunError(RuntimeError):
    """A run that cannot go on (status 1), such as on a full disk. Finished cells are kept."""
