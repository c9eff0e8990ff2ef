"""Telling the user of separation."""


class SeparationWarning(UserWarning):
    """The columns predict many responses perfectly, so a penalised test was used.

    Examples
    --------
    >>> import warnings
    >>> from hvs_sklearn.backends import SeparationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    """
