"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message is one sentence that names the cause and the cure."""


class RunError(RuntimeError):
    """Good input, but the work could not be finished: a full disk, say, or a lost cluster."""
