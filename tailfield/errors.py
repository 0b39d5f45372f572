"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message is one sentence that names the cause and the cure.

    It is a `ValueError`. The command line prints it, and exits with status 2.

    Examples:
        >>> try:
        ...     tailfield.Sites.on_grid(0, 5)
        ... except tailfield.InputError as error:
        ...     print(error)
        A grid needs whole numbers of columns and rows; give 1 or more of each.
    """


class RunError(RuntimeError):
    """Good input, but the work could not be finished: a full disk, say, or a lost cluster.

    It is a `RuntimeError`. The command line prints it, and exits with status 1.

    Examples:
        >>> issubclass(tailfield.RunError, RuntimeError)
        True
    """
