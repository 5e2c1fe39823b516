"""Convergence, state by state."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Flags(np.ndarray):
    """A boolean array that is true when all entries are, so that `if pt.converged:` works."""

    def __new__(cls, values: Iterable[bool]) -> "Flags":
        return np.array(list(values), dtype=bool).view(cls)

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        # What is computed from the flags, such as `~converged`, follows NumPy's own rules.
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
