"""Columns of numbers as bytes that compress well, and quickly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.operators.core import Floats


def to_planes(column: NDArray[Any], dtype: str) -> bytes:
    """The first byte of every number, then the second, and so on. Most of the planes hardly vary."""
    numbers = np.ascontiguousarray(column, dtype).reshape(-1, 1)
    return numbers.view(np.uint8).T.tobytes()


def from_planes(data: bytes, dtype: str) -> NDArray[Any]:
    """Raises ValueError if the bytes are no whole number of numbers."""
    planes = np.frombuffer(data, np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).ravel()


def thousandths(values: Floats) -> NDArray[np.int32] | None:
    """Prices and timings have few decimals, but their floats look random. None unless all come back exact."""
    with np.errstate(all="ignore"):
        whole = np.rint(values * 1000).astype(np.int32)
    return whole if (whole / 1000).tobytes() == values.tobytes() else None
