"""The orbitals that a state needs because moving one electron to or from them costs little.

The MP-type H0 can put such a perturber far above its true place. Its orbital then has next to no
occupation at second order, yet mixes strongly in the summed series. Dyall's H0 finds it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.coupling.couplings import perturbers
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.job import Target, blocks_of
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.thresholds import CLOSE_PERTURBER


def close_density(
    reference: Reference, targets: list[Target], scratch: Scratch
) -> dict[str, Array]:
    """For "cc" and "vv", the sum over the targets of their close 1h or 1p amplitudes, squared."""
    blocks, found = blocks_of(targets), {}
    for spaces, label in (("cc", "1h"), ("vv", "1p")):
        total = found[spaces] = np.zeros(reference.orbitals.shape(spaces))
        for kind in (kind for kind in blocks[0].classes if kind.label == label):
            pairs = [(block.classes[kind], block.model) for block in blocks]
            for block, batches in zip(blocks, perturbers(reference, pairs, scratch), strict=True):
                if not batches:
                    continue
                w = np.concatenate([batch.couplings[...] for batch in batches], axis=2)
                outer = np.concatenate([batch.outer for batch in batches])
                in_block = [target for target in targets if target.block is block]
                for channel in block.classes[kind].channels:
                    rows = np.isin(
                        batches[0].rows, np.arange(channel.rows.start, channel.rows.stop)
                    )
                    if rows.any():
                        total += _of_span(channel.span, w[:, rows], outer, in_block)
    return found


def _of_span(span: Span, w: Array, outer: Array, targets: Sequence[Target]) -> Array:
    """Unreported partners count too, or the density would lose the molecule's symmetry."""
    states = {int(j): t for t in targets for j in t.level}
    highest = max(t.state.h_ii for t in targets) + CLOSE_PERTURBER - outer.min()
    total = np.zeros((len(outer), len(outer)))
    for rows, _, block in span.hamiltonian.parts:
        energies, vectors = linalg.eigh(block, subset_by_value=(-np.inf, highest))
        couplings = vectors.T @ w[:, rows]
        for index, target in states.items():
            gaps = energies[:, None] + outer - target.state.h_ii
            t = np.tensordot(target.functions[:, index], couplings, 1)
            t *= (gaps < CLOSE_PERTURBER) / np.maximum(abs(gaps), CLOSE_PERTURBER / 2)
            total += t.T @ t
    return total
