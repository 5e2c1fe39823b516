"""Share independent tasks among the cores, where NumPy's own threads would leave some idle.

While `each` runs, BLAS has one thread for each task. A task may call `each` again; a core that
has nothing left to do then helps with those inner tasks.
"""

import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, cached_property
from itertools import product
from math import inf
from typing import Any, TypeVar

from pyscf import lib

S = TypeVar("S")
T = TypeVar("T")
WORTH_A_THREAD = 2e8
"""Tasks of fewer multiplications in all spend their time in Python, which runs on one core."""
_local, _in_use = threading.local(), threading.Lock()


def each(
    task: Callable[[S], T], items: Iterable[S], cost: float = inf, most: float = inf
) -> list[T]:
    """`task` of each item, `most` at once. They start in their order, so put the longest first."""
    listed = list(items)
    # On n threads, BLAS alone gains about sqrt(n).
    least = 2 if getattr(_local, "team", None) else max(lib.num_threads() ** 0.5, 2)
    with sharing(cost) if len(listed) >= least <= most else nullcontext() as team:
        return team.run(task, listed, most) if team else [task(item) for item in listed]


@contextmanager
def sharing(cost: float) -> Iterator["_Team | None"]:
    """Keeps one team for many calls of `each`, since BLAS's threads spin for a while when idle."""
    team = getattr(_local, "team", None)
    if cost <= WORTH_A_THREAD or team is not None:
        yield team if cost > WORTH_A_THREAD else None
    # The number of BLAS's threads belongs to the process, so there is one team at a time.
    elif lib.num_threads() > 1 and (blas := _blas()) and _in_use.acquire(blocking=False):
        try:
            with _one_thread(*blas), _Team(lib.num_threads()) as team:
                yield team
        finally:
            _in_use.release()
    else:
        yield None


def one_core() -> AbstractContextManager[object]:
    """For PySCF's C code within a task, if other tasks have the other cores."""
    return lib.with_omp_threads(1) if getattr(_local, "team", None) else nullcontext()


class slow_property(cached_property[T]):
    """Before Python 3.12, a `cached_property` lets only one thread at a time make any value."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self.attrname, self.func(instance))


@cache
def _blas() -> tuple[Any, Any] | None:
    """The functions that get and set the number of threads, if NumPy's BLAS is OpenBLAS."""
    for package, prefix, suffix in product(("_core", "core"), ("scipy_", ""), ("64_", "")):
        with suppress(KeyError, AttributeError, OSError):
            library = ctypes.CDLL(sys.modules[f"numpy.{package}._multiarray_umath"].__file__)
            name = f"{prefix}openblas_{{}}_num_threads{suffix}"
            return getattr(library, name.format("get")), getattr(library, name.format("set"))
    return None


@contextmanager
def _one_thread(get_threads: Any, set_threads: Any) -> Iterator[None]:
    before = get_threads()
    set_threads(1)
    try:
        yield
    finally:
        set_threads(before)


class _Call:
    """One call of `each`."""

    def __init__(self, task: Callable[[Any], Any], items: list[Any], most: float) -> None:
        self.task, self.waiting, self.most = task, deque(enumerate(items)), most
        self.results: list[Any] = [None] * len(items)
        self.unfinished = len(items)

    @property
    def has_work(self) -> bool:
        return bool(self.waiting) and self.unfinished - len(self.waiting) + 1 <= self.most


class _Team:
    """The calling thread and its helpers. The first error stops them all, after their tasks."""

    def __init__(self, size: int) -> None:
        self._calls: list[_Call] = []  # the oldest first
        self._changed = threading.Condition()
        self._error: BaseException | None = None
        self._closed = False
        self._size, self._helpers = size, list[threading.Thread]()

    def __enter__(self) -> "_Team":
        with suppress(RuntimeError):  # the system allows no more threads, so fewer do the work
            for _ in range(self._size - 1):
                helper = threading.Thread(target=self._help, daemon=True)
                helper.start()
                self._helpers.append(helper)
        _local.team = self
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        _local.team, self._closed = None, True
        self._stop(error)
        for helper in self._helpers:
            helper.join()

    def run(self, task: Callable[[S], T], items: list[S], most: float) -> list[T]:
        call = _Call(task, items, most)
        with self._changed:
            self._calls.append(call)
            self._changed.notify_all()
        self._work(call)
        with self._changed:
            self._calls.remove(call)
        return call.results

    def _help(self) -> None:
        _local.team = self
        # OpenMP counts for each thread apart. The calling thread raises any error.
        with lib.with_omp_threads(self._size), suppress(BaseException):
            self._work(None)

    def _work(self, awaited: _Call | None) -> None:
        """Until that call is done, or with none until the team is closed."""
        while True:
            with self._changed:
                while not self._done(awaited) and not self._open_call(awaited):
                    self._changed.wait()
                if self._done(awaited) or (call := self._open_call(awaited)) is None:
                    return
                k, item = call.waiting.popleft()
            try:
                call.results[k] = call.task(item)
            except BaseException as error:
                self._stop(error)
                raise
            with self._changed:
                call.unfinished -= 1
                self._changed.notify_all()
            del call, item  # or an idle thread would keep their arrays alive

    def _done(self, awaited: _Call | None) -> bool:
        if self._error is not None:
            raise self._error
        return not awaited.unfinished if awaited else self._closed

    def _open_call(self, awaited: _Call | None) -> _Call | None:
        """The tasks of older calls than the awaited one are left, as they may take long."""
        calls = self._calls[self._calls.index(awaited) if awaited else 0 :]
        return next((call for call in calls if call.has_work), None)

    def _stop(self, error: BaseException | None) -> None:
        with self._changed:
            self._error = self._error or error
            self._changed.notify_all()
