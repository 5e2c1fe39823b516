"""Spread a loop of small NumPy calls over the cores, which BLAS does only for large ones."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from pyscf import lib

LEAST_SHARE = 8
"""A thread must get so many tasks to be worth starting."""


def in_parallel(tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks that write to separate places, on as many threads as PySCF may use."""
    count = max(min(int(lib.num_threads()), len(tasks) // LEAST_SHARE), 1)

    def run(first: int) -> None:
        for task in tasks[first::count]:
            task()

    if count == 1:
        return run(0)
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(run, range(count)))
