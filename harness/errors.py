"""The errors that end a command with one message instead of a traceback."""


class InputError(ValueError):
    """Input that cannot be used (status 2). The message names the cause."""


class RunError(RuntimeError):
    """A run that cannot go on (status 1), such as on a full disk. Finished cells are kept."""

    def __init__(self, reason: str, sweep_advice: str = "") -> None:
        super().__init__(reason + sweep_advice)
        self.reason = reason
        """This is the message without the advice that holds only for sweeps."""
