"""The error and the warning that ctrsq addresses to its user."""

import warnings


class CtrsqError(ValueError):
    """Something the user can mend. The command line prints its message without a traceback."""


class CtrsqWarning(UserWarning):
    """A result exists, but there is a reason to doubt it."""


def warn(message: str) -> None:
    warnings.warn(message, CtrsqWarning, stacklevel=3)
