"""The memory budget, and the scratch file that takes what does not fit in it."""

import ctypes
import gc
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pyscf import lib

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.locks import private_folder

Stored = Any
"""An array or an HDF5 dataset. Slicing either gives an array."""

MB = 1e6
SMALL_JOB = 64 * MB
"""A job that needs less than this runs whatever `max_memory` says."""
_REDIRECTED = threading.RLock()


def in_use(limit: float) -> float:
    """The megabytes that the process holds. Over `limit`, what it has freed is given back first."""
    if lib.current_memory()[0] > limit:
        gc.collect()
        _trim()
    return float(lib.current_memory()[0])


def _trim() -> None:
    with suppress(AttributeError, OSError, TypeError):  # only glibc has it, and needs it
        ctypes.CDLL(None).malloc_trim(0)


class Scratch:
    """Keeps arrays in memory while `budget` lasts, and in a temporary HDF5 file after that.

    `max_memory` is PySCF's: megabytes for the whole process.
    """

    def __init__(self, max_memory: float) -> None:
        self.max_memory = max_memory
        self._budget = self._reserved = self._planned = 0.0
        self._open = ExitStack()

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    @property
    def available(self) -> float:
        """Bytes that the process may still take."""
        return (self.max_memory - lib.current_memory()[0]) * MB

    @property
    def buffer(self) -> int:
        """Elements in one work array of a blocked loop."""
        return int(min(max(self.max_memory * MB / 64, 2 * MB), 64 * MB) / 8)

    @property
    def budget(self) -> float:
        """Bytes that stored arrays may still take. `reserve` sets it and `hold` draws on it."""
        return self._budget

    @property
    def expected(self) -> float:
        """Megabytes at the last `reserve`, with what it set aside and what has been held since."""
        return max((self._planned - self._budget) / MB, float(lib.current_memory()[0]))

    def require(self, nbytes: float, purpose: str, cure: str) -> None:
        if nbytes <= SMALL_JOB:
            return
        needed = in_use(self.max_memory * 15 / 16 - nbytes / MB) + nbytes / MB
        needed += min(needed / 15, 4 * 64)  # four work arrays, of the size that `buffer` then has
        if needed > self.max_memory:
            raise MemoryError(
                f"{purpose} needs about {needed:.0f} MB in all, but max_memory is "
                f"{self.max_memory:.0f} MB. Raise max_memory, or {cure}."
            )

    def reserve(self, nbytes: float, purpose: str, cure: str, share: float = 1.0) -> None:
        """Set aside working memory; that `share` of what is left becomes the budget."""
        self.require(nbytes, purpose, cure)
        if self.available < self.max_memory * MB / 2:  # or freed memory would send arrays to disk
            _trim()
        self._reserved = nbytes
        # The rest covers the temporaries of blocked loops and what the allocator holds back.
        self._budget = share * (0.9 * (self.available - nbytes) - 8 * 8 * self.buffer)
        self._planned = lib.current_memory()[0] * MB + nbytes + self._budget

    def workers(self, nbytes: float | None = None) -> int:
        """How many tasks may run at once, if each further one takes so much, or another reserve."""
        nbytes = self._reserved if nbytes is None else nbytes
        return 1 + int(max(self.available - self._reserved, 0) / (nbytes + 4 * 8 * self.buffer))

    def fits(self, size: float, dtype: DTypeLike = float) -> bool:
        return np.dtype(dtype).itemsize * size <= self.budget

    def zeros(
        self, shape: tuple[int, ...], dtype: DTypeLike = float, *, on_disk: bool = False
    ) -> Stored:
        size = int(np.prod(shape))
        if size == 0 or (self.fits(size, dtype) and not on_disk):
            return self.hold(np.zeros(shape, dtype))
        # An anonymous dataset gives its space back when the last reference goes.
        return self.file.create_dataset(None, shape, dtype)

    def put(self, array: Array) -> Stored:
        if array.size and not self.fits(array.size, array.dtype):
            return self.file.create_dataset(None, data=array)
        return self.hold(array)

    def hold(self, array: Array) -> Array:
        """Count an array against the budget for as long as it lives."""
        self._budget -= array.nbytes
        weakref.finalize(array, self._release, array.nbytes)
        return array

    def _release(self, nbytes: int) -> None:
        self._budget += nbytes

    @cached_property
    def file(self) -> Any:
        return self._open.enter_context(self.new_file())

    def new_file(self) -> Any:
        """An HDF5 file with no name, which not even a kill can leave behind."""
        file = lib.H5TmpFile(dir=self._folder)
        with suppress(PermissionError):  # Windows keeps the name until the file is closed
            os.unlink(file.filename)
        return file

    @contextmanager
    def for_pyscf(self) -> Iterator[None]:
        """Meanwhile PySCF's own temporary files go to our folder, which the next run sweeps."""
        folder = self._folder
        with _REDIRECTED, lib.temporary_env(lib.param, TMPDIR=folder):
            yield

    @cached_property
    def _folder(self) -> str:
        with _REDIRECTED:
            parent = lib.param.TMPDIR
        return self._open.enter_context(private_folder(parent))
