"""CRC-32C, the checksum of zarr's `crc32c` codec, for kernels to call."""

from __future__ import annotations

import ctypes
import sys
from typing import Any

import google_crc32c
import llvmlite.binding
import numpy as np
from numba import types
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel

_NAME = "chunkfinder_crc32c"


def _in_python(address: int, length: int) -> int:
    return int(google_crc32c.value(ctypes.string_at(address, length)))


_through_python = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t)(_in_python)


def _address() -> int:
    """Where the C library behind zarr's codec has the function, if this build of it shows that."""
    try:
        function: Any = ctypes.CDLL(sys.modules["google_crc32c._crc32c"].__file__).crc32c_value
    except (KeyError, OSError, AttributeError):
        function = _through_python
    return ctypes.cast(function, ctypes.c_void_p).value or 0


llvmlite.binding.add_symbol(_NAME, _address())
crc32c = types.ExternalFunction(_NAME, types.uint32(types.uintp, types.intp))
"""Takes an address and a length in bytes."""


@kernel
def checksum_of(data: NDArray[np.uint8]) -> int:
    """Return the CRC-32C of a contiguous array of bytes."""
    return int(crc32c(np.int64(data.ctypes.data), data.size))
