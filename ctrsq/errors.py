"""The error and the warning that ctrsq addresses to its user."""

import warnings


class CtrsqError(ValueError):
    """Bad input, or training that diverged. The command line prints it without a traceback.

    Examples:
        >>> import ctrsq
        >>> ctrsq.CVaR(tail=5)
        Traceback (most recent call last):
        ctrsq.errors.CtrsqError: tail is a share, so it must be at most 1, not 5.
    """


class CtrsqWarning(UserWarning):
    """A result exists, but there is a reason to doubt it.

    Examples:
        A script that must not go on with a doubtful result can make it an error.

        >>> import ctrsq
        >>> with warnings.catch_warnings(action="error", category=ctrsq.CtrsqWarning):
        ...     ctrsq.CVaR(tail=0.95)
        Traceback (most recent call last):
        ctrsq.errors.CtrsqWarning: tail=0.95 averages the worst 95% of outcomes: ...
    """


def warn(message: str) -> None:
    warnings.warn(message, CtrsqWarning, stacklevel=3)
