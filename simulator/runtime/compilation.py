"""Whether Numba can keep its compiled kernels on disk."""

import numba


def _can_cache() -> bool:
    """Numba refuses `cache=True` if neither the package nor the user's cache folder can be written."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHE = _can_cache()
