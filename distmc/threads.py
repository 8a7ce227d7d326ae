"""The threads of BLAS and OpenMP. Their number changes how sums round, and too many starve other workers."""

from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def pools() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done once, and again when a user's code has been loaded."""
    return ThreadpoolController()
