"""Array types and the numba decorator that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from flightsw.content_keys import source_key

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function with numba, keeping the machine code on disk where that is possible.

    Kernels copy arrays in loops, because numba takes seconds to compile the error message of its
    first `target[:] = array`. For the same reason they prefer `max(array)` to `array.max()`.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only installation with no writable cache folder
        return cast(_Function, numba.njit(**options)(function))
    if hasattr(compiled, "_cache"):  # It has none under NUMBA_DISABLE_JIT.
        # numba goes by the date of the kernel's own file, but compiles in the constants and
        # helpers of other files too. The key is in the code's name, so no index can mislead.
        key = source_key(function.__code__.co_filename)
        files = compiled._cache._cache_file
        # An index of another version is not unpickled, which would fail for a renamed class.
        files._source_stamp = files._version = f"{files._version} {key}"
        files._data_name_pattern = files._data_name_pattern.replace(".nbc", f".{key[:12]}.nbc")
    return cast(_Function, compiled)


def inner_kernel(function: _Function) -> _Function:
    """A part of a kernel that makes no array. Called from Python, it is a plain function.

    It is compiled into its callers and counts no references to arrays, so it runs and compiles
    faster than a kernel.
    """
    options = {"_nrt": False, "forceinline": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(**options)(function))
