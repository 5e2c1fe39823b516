"""The last iteration of a summed series, and the file of ours that holds it."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import chain
from math import prod
from pathlib import Path

import numpy as np

from pyscf_rsbw.errors import CheckpointError
from pyscf_rsbw.options import NAMES, Options
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.locks import lock

MAGIC = b"RSBW iterations 2\n"
MAY_CHANGE = ("conv_tol", "max_cycle", "mixing", "spin_invariant")
"""With these the saved vectors are still a good start."""
START_AFRESH = "Pass resume=False to discard it, or give another chkfile."


@dataclass(frozen=True)
class Progress:
    """The last iteration of a summed series."""

    options: Options
    orbitals: Mapping[str, Array]  # canonical, by space
    e_rs: Array
    cycles: Array
    vectors: Iterable[dict[str, Array]]  # by state; it may make them anew for each pass
    interrupted: bool = True  # False once the run has ended without converging

    def check_options(self, options: Options) -> None:
        for name in NAMES:
            old, new = getattr(self.options, name), getattr(options, name)
            if old != new and name not in MAY_CHANGE:
                raise CheckpointError(
                    f"The checkpoint holds an unfinished run with other options: {name}={old!r}, "
                    f"not {new!r}. {START_AFRESH}"
                )

    def overlaps(
        self, orbitals: Mapping[str, Array], overlap: Array, e_rs: Array
    ) -> dict[str, Array]:
        """<saved|present> for each space, if this is the same calculation."""
        same = all(self.orbitals[space].shape == mo.shape for space, mo in orbitals.items())
        matrices = {s: self.orbitals[s].T @ overlap @ mo for s, mo in orbitals.items() if same}
        if not same or any(
            not np.allclose((m**2).sum(axis=0), 1, atol=1e-6) for m in matrices.values()
        ):
            raise CheckpointError(
                f"The checkpoint holds an unfinished run in other orbitals. {START_AFRESH}"
            )
        if self.e_rs.shape != e_rs.shape or abs(self.e_rs - e_rs).max() > 1e-5:
            raise CheckpointError(
                "The checkpoint holds an unfinished run with other states or another Hamiltonian. "
                + START_AFRESH
            )
        return matrices


def save(path: Path, progress: Progress) -> None:
    """Write a draft and rename it. A killed run's draft is written over by the next."""

    def groups() -> Iterator[Mapping[str, Array]]:
        return chain([progress.orbitals], progress.vectors)

    header = {
        "options": asdict(progress.options),
        "e_rs": progress.e_rs.tolist(),
        "cycles": progress.cycles.tolist(),
        "interrupted": progress.interrupted,
        "shapes": [{name: array.shape for name, array in group.items()} for group in groups()],
    }
    with open(_draft(path), "ab") as file:
        if lock(file) is False:
            raise BlockingIOError("another job is saving its iterations under the same name")
        try:
            file.truncate(0)
            file.write(MAGIC + json.dumps(header).encode() + b"\n")
            for array in (array for group in groups() for array in group.values() if array.size):
                file.write(np.ascontiguousarray(array, "<f8").data)
            file.flush()
            os.fsync(file.fileno())
            os.replace(_draft(path), path)
        except BaseException:
            _draft(path).unlink(missing_ok=True)
            raise


def is_ours(path: Path) -> bool:
    """Whether the path is free, or holds iterations of any version."""
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return file.readline(len(MAGIC)).split()[:2] == MAGIC.split()[:2]


def load(path: Path) -> Progress:
    with path.open("rb") as file:
        if file.readline() != MAGIC:
            raise CheckpointError(f"{path} has a newer format version. Upgrade pyscf_rsbw.")
        try:
            header = json.loads(file.readline())
            orbitals, *vectors = (
                {
                    name: np.fromfile(file, "<f8", prod(shape)).reshape(shape)
                    for name, shape in group.items()
                }
                for group in header["shapes"]
            )
        except ValueError as error:
            raise CheckpointError(f"{path} is truncated or damaged. {START_AFRESH}") from error
    e_rs, cycles = np.array(header["e_rs"]), np.array(header["cycles"])
    return Progress(
        Options(**header["options"]), orbitals, e_rs, cycles, [*vectors], header["interrupted"]
    )


def discard(path: Path) -> None:
    _draft(path).unlink(missing_ok=True)
    if is_ours(path):
        path.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(path.name + ".draft")
