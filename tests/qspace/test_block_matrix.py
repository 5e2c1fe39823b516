"""A matrix in blocks acts as the whole one does, also under labels other than its own."""

import numpy as np
import pytest

from pyscf_rsbw.active.labels import fold, groups
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix, Part

OWN = np.array([0, 0, 0, 1, 2, 2, 3, 3])


def in_blocks(of_rows):
    whole = np.random.default_rng(0).normal(size=(len(of_rows), len(OWN)))
    whole *= of_rows[:, None] == OWN
    rows = dict(groups(of_rows))
    parts = [Part(rows[k], columns, whole[np.ix_(rows[k], columns)]) for k, columns in groups(OWN)]
    return whole, BlockMatrix(whole.shape, parts)


@pytest.mark.parametrize("labels", [OWN, OWN % 2, 0 * OWN, np.arange(8) % 3])
def test_vectors(labels):
    whole, matrix = in_blocks(np.arange(13) % 5)
    assert matrix.folded(labels) == pytest.approx(fold(whole, labels)[0])
    assert BlockMatrix.of(whole).folded(labels) == pytest.approx(fold(whole, labels)[0])
    assert matrix.T @ whole == pytest.approx(whole.T @ whole)


@pytest.mark.parametrize("functions", [[0, 1, 2], [1, 3, 4, 7], list(range(8))])
def test_a_hamiltonian(functions):
    whole, matrix = in_blocks(OWN)
    assert matrix.among(np.array(functions)) == pytest.approx(whole[np.ix_(functions, functions)])
    assert matrix.diagonal() == pytest.approx(whole.diagonal())
