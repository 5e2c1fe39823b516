import math

import numpy as np
import pytest
from pyscf import ao2mo, fci

from pyscf_rsbw.active import irrep_product
from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector, step
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.irrep_product import IrrepProduct

SECTORS = [Sector(4, 4, 0), Sector(5, 4, 2), Sector(5, 5, 1), Sector(4, 3, 3), Sector(3, 6, 0)]


def spin(sector, vector):
    return fci.spin_square(vector.reshape(sector.shape), sector.norb, sector.electrons)[1] - 1


def random_state(sector):
    vector = CSFBasis(sector).expand(np.random.default_rng(0).normal(size=(sector.multiplets, 1)))
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("sector", SECTORS)
def test_csfs_are_orthonormal_and_spin_pure(sector):
    basis = CSFBasis(sector)
    identity = np.eye(basis.size)
    assert basis.project(basis.expand(identity)) == pytest.approx(identity)
    assert spin(sector, random_state(sector)) == pytest.approx(sector.spin)


@pytest.mark.parametrize("sector", SECTORS)
def test_steps_keep_spin_pure_and_count_electrons(sector):
    for op, count in (("-", sector.nelec), ("+", 2 * sector.norb - sector.nelec)):
        total = 0.0
        for new in sector.neighbours(op):
            images = (step(sector, op, new) @ random_state(sector)).reshape(new.size, -1)
            total += (images**2).sum() * (new.spin + 1) / (sector.spin + 1)
            vector = images.sum(axis=1)
            assert spin(new, vector / np.linalg.norm(vector)) == pytest.approx(new.spin)
        assert total == pytest.approx(count)


@pytest.mark.parametrize("sector", SECTORS)
def test_orbital_rotation(sector):
    u = np.linalg.qr(np.random.default_rng(1).normal(size=(sector.norb,) * 2))[0]
    vector = random_state(sector)
    expected = fci.addons.transform_ci(vector.reshape(sector.shape), sector.electrons, u)
    assert sector.transform(vector, u).ravel() == pytest.approx(expected.ravel())


@pytest.mark.parametrize("sector", [*SECTORS, Sector(2, 1, 1), Sector(8, 8, 2), Sector(14, 5, 5)])
def test_the_hamiltonian_is_that_of_pyscf(sector):
    rng, norb = np.random.default_rng(1), sector.norb
    h1, eri = (rng.normal(size=(n, n)) for n in (norb, norb * (norb + 1) // 2))
    h1, eri = h1 + h1.T, ao2mo.restore(1, eri + eri.T, norb)
    vectors = rng.normal(size=(3, sector.size))
    absorbed = fci.direct_nosym.absorb_h1e(h1, eri, norb, sector.electrons, 0.5)
    expected = [fci.direct_nosym.contract_2e(absorbed, v, norb, sector.electrons) for v in vectors]
    products = ActiveHamiltonian(h1, eri).apply(sector, vectors.T)
    assert products == pytest.approx(np.reshape(expected, vectors.shape).T)


@pytest.mark.parametrize("sector", [*SECTORS, Sector(6, 6, 0), Sector(6, 7, 3), Sector(5, 1, 1)])
@pytest.mark.parametrize("irreps", [1, 2, 8])
def test_product_by_irrep_agrees_with_pyscf(sector, irreps, monkeypatch):
    monkeypatch.setattr(irrep_product, "CACHE", 1300 // irreps**2)  # a few strings at a time
    rng, norb = np.random.default_rng(irreps), sector.norb
    labels = rng.integers(irreps, size=norb)
    pairs = labels[:, None] ^ labels
    h1 = rng.normal(size=(norb, norb)) * (pairs == 0)
    eri = ao2mo.restore(1, rng.normal(size=math.comb(math.comb(norb + 1, 2) + 1, 2)), norb)
    hamiltonian = ActiveHamiltonian(h1 + h1.T, eri * np.equal.outer(pairs, pairs))
    basis, sizes = CSFBasis(sector), (norb, sector.electrons)
    product = IrrepProduct(hamiltonian, basis)
    absorbed = fci.direct_spin1.absorb_h1e(hamiltonian.h1, hamiltonian.eri, *sizes, 0.5)
    for label, rows in product.rows.items():
        vector = np.zeros((basis.size, 1))
        vector[rows, 0] = rng.normal(size=len(rows))
        image = fci.direct_spin1.contract_2e(absorbed, basis.expand(vector).ravel(), *sizes)
        found = product.multiply(label, vector[rows].T, float)[0]
        assert found == pytest.approx(basis.project(image.reshape(-1, 1))[rows, 0], abs=1e-11)
