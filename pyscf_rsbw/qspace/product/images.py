"""A class's amplitudes as CI vectors, and their images under the factors of a string.

Amplitudes [m, K, x] become vectors [C, K, x] over the CSFs. Each factor then joins its index t to
K. Each array has one label of its first index, which with that of the columns fixes all others.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import CAS, Channel, ExcitationClass
from pyscf_rsbw.qspace.contract import COPY_COST
from pyscf_rsbw.qspace.product.axes import Joint
from pyscf_rsbw.qspace.product.kernel import CALLS, PACKING, as_matrix
from pyscf_rsbw.qspace.product.operands import Operands, Step
from pyscf_rsbw.support.linalg import Array

SPARSE, NARROW = 70, 300
"""In multiplications, the cost of one element of an image, and of one row of a sparse matrix."""
ByLabel = dict[int, Array]
Routes = Mapping[tuple[Channel, tuple[Step, ...]], float]
"""The weight of each channel, with the steps that follow in the order in which they act."""


class Images:
    """The sum over `routes` of weight * steps U amplitudes, with each last step taken once.

    `own` has the spaces of K. The methods take the `label` of (m, K), and the number of columns x.
    What the last step starts from is held whole, as `levels`; its images come in pieces.
    """

    def __init__(
        self,
        member: ExcitationClass,
        routes: Routes,
        own: str,
        operands: Operands,
        dtype: DTypeLike,
    ) -> None:
        self._member, self._operands, self._dtype = member, operands, dtype
        earlier: dict[Step, dict[tuple[Channel, tuple[Step, ...]], float]] = {}
        for (channel, steps), weight in routes.items():
            if steps:
                earlier.setdefault(steps[-1], {})[channel, steps[:-1]] = weight
        self._earlier = {k: Images(member, r, own, operands, dtype) for k, r in earlier.items()}
        self._weights = {channel: weight for (channel, steps), weight in routes.items()}
        channel, steps = next(iter(routes))
        self.span, self._places = channel.span, operands.labels.channels(member)
        self.sector = steps[-1].sectors[1] if steps else self.span.sector
        self.axis = operands.labels.axis("".join(step.space for step in steps[::-1]) + own)

    def prepare(self) -> None:
        """Make the matrices, which planning does without."""
        self._matrices = [self._operands.operator(step, self._dtype) for step in self._earlier]
        self._csfs = self._operands.labels.csfs(self.sector).sizes
        if not self._earlier:
            self._vectors = self._operands.vectors(self._member, self.span, self._dtype)
        for earlier in self._earlier.values():
            earlier.prepare()
        del self._operands

    @cached_property
    def held(self) -> float:
        """The elements of the levels for one column, before symmetry."""
        earlier = self._earlier.values() or [self]
        return sum(images.sector.multiplets * images.axis.length for images in earlier)

    def cost(self, columns: float, batches: int) -> float:
        """Of all images, for so many columns in all."""
        order = self._operands.labels.order
        rows = self.sector.multiplets * sum(self.axis.sizes.values()) / order
        if not self._earlier:
            size = self.sector.multiplets * self.span.size / order * (self._member.kind is not CAS)
            reading = PACKING * batches * len(self.axis.sizes)
            products = size * (self.axis.length * columns + reading) / order
            return products + COPY_COST * rows * columns + batches * len(self.axis.sizes) * CALLS
        assert isinstance(self.axis, Joint)
        calls = batches * min(order, len(self.axis.sizes)) * len(self.axis.first.sizes)
        narrow = NARROW * batches * len(self.axis.second.sizes) / self.axis.second.length
        each = rows * (SPARSE * columns + narrow) + 2 * CALLS * calls
        return sum(each + earlier.cost(columns, batches) for earlier in self._earlier.values())

    def labels(self, label: int) -> dict[int, int]:
        """The number of CSFs with each label that has images."""
        return {c: size for c, size in self._csfs.items() if c ^ label in self.axis.sizes}

    # From the amplitudes to the images

    def combined(self, amplitudes: ByLabel) -> ByLabel:
        """Before any step: the weighted sum of the channels, over the functions of the span."""
        total: dict[int, Any] = {}
        for channel, weight in self._weights.items():
            for a, rows in self._places[channel].items():
                if a in amplitudes:
                    values = np.multiply(amplitudes[a][rows], weight, dtype=self._dtype, order="C")
                    total[a] = np.add(values, total[a], out=values) if a in total else values
        return total

    def levels(self, amplitudes: ByLabel, label: int, x: int) -> list[ByLabel]:
        if self._earlier:
            return [images._whole(amplitudes, label, x) for images in self._earlier.values()]
        combined = self.combined(amplitudes)
        if self._vectors is not None:
            combined = {a: _times(self._vectors[a], values) for a, values in combined.items()}
        return [combined]

    def _whole(self, amplitudes: ByLabel, label: int, x: int) -> ByLabel:
        levels = self.levels(amplitudes, label, x)
        return {
            c: self.piece(levels, c, slice(0, n), label, x) for c, n in self.labels(label).items()
        }

    def empty(self, c: int, rows: slice, label: int, x: int) -> Array:
        return np.zeros((rows.stop - rows.start, self.axis.sizes[c ^ label], x), self._dtype)

    def piece(self, levels: list[ByLabel], c: int, rows: slice, label: int, x: int) -> Array:
        """The images in some CSFs with the label c."""
        if not self._earlier and c in levels[0]:
            return levels[0][c][rows]
        total = None
        for k, matrix, before, part in self._steps(c, rows, label):
            values = _times(matrix, levels[k][before]).reshape(rows.stop - rows.start, -1, x)
            if total is None and values.shape[1] == self.axis.sizes[c ^ label]:
                total = values
            else:
                total = self.empty(c, rows, label, x) if total is None else total
                total[:, part] += values
        return self.empty(c, rows, label, x) if total is None else total

    def _steps(self, c: int, rows: slice, label: int) -> list[tuple[int, Any, int, slice]]:
        """Each level's matrices for those CSFs, the label that they act on, and their part of K."""
        found = []
        for k, matrices in enumerate(self._matrices):
            assert isinstance(self.axis, Joint)
            for t, part in self.axis.parts[c ^ label].items():
                if (matrix := matrices.get((c, t))) is not None:
                    start, stop = (
                        end * self.axis.first.sizes[t] for end in (rows.start, rows.stop)
                    )
                    some = matrix if stop - start == matrix.shape[0] else matrix[start:stop]
                    found.append((k, some, c ^ t, part))
        return found

    # The adjoints of those

    def zeros(self, label: int, x: int) -> list[ByLabel]:
        """Empty levels."""
        return [
            {c: images.empty(c, slice(0, n), label, x) for c, n in images.labels(label).items()}
            for images in self._earlier.values() or [self]
        ]

    def add_piece(
        self, values: Array, levels: list[ByLabel], c: int, rows: slice, label: int
    ) -> None:
        if not self._earlier:
            levels[0][c][rows] += values
        for k, matrix, before, part in self._steps(c, rows, label):
            total = levels[k][before]
            total += (matrix.T @ values[:, part].reshape(matrix.shape[0], -1)).reshape(total.shape)

    def add_levels(self, levels: list[ByLabel], amplitudes: ByLabel, label: int, x: int) -> None:
        if not self._earlier:
            (level,) = levels
            if self._vectors is not None:
                level = {a: _times(u.T, level[a]) for a, u in self._vectors.items() if a in level}
            self.add_combined(level, amplitudes)
        for images, level in zip(self._earlier.values(), levels, strict=False):
            before = images.zeros(label, x)
            for c, values in level.items():
                images.add_piece(values, before, c, slice(0, len(values)), label)
            images.add_levels(before, amplitudes, label, x)

    def add_combined(self, total: ByLabel, amplitudes: ByLabel) -> None:
        for channel, weight in self._weights.items():
            for a, rows in self._places[channel].items():
                if a in total:
                    amplitudes[a][rows] += weight * total[a]


def _times(matrix: Any, vectors: Array) -> Array:
    return (matrix @ as_matrix(vectors, len(vectors))).reshape(-1, *vectors.shape[1:])
