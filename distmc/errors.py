"""What distmc raises and warns with."""


class InputError(ValueError):
    """An argument, a value of the user's function, or a file cannot be used.

    >>> distmc.integrate(lambda x: x, 0, 1, rtol=-1)
    Traceback (most recent call last):
    distmc.errors.InputError: rtol must be a number of at least 0, not -1
    """


class RunError(RuntimeError):
    """The run could not go on: Ray is out of reach, or a batch keeps killing its worker.

    As with any exception that ends a run, `error.result` holds the result so far.

    >>> issubclass(distmc.RunError, RuntimeError)
    True
    """


class Unavailable(RunError):
    """A model that is served elsewhere cannot be reached. That says nothing of the point, so it is never skipped."""


class IntegrationWarning(UserWarning):
    """The tolerance was not met, or the error bar is in doubt. `result.warnings` has the same texts.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=distmc.IntegrationWarning):
    ...     distmc.integrate(lambda x: x, 0, 1, method="plain", max_evals=100).status
    'max_evals'
    """
