"""H times a vector: each form of its terms, with symmetry, gives what the plain route gives."""

import gc
import weakref
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest
from pyscf import gto, mcscf
from pyscf.fci import direct_spin1

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.csf_operators import EXCITE, CSFOperators, Factor
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.qspace.product import (
    arrangement,
    blocks,
    choice,
    direct,
    factorised,
    gamma,
    kernel,
    ladder,
    links,
)
from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.run import higher_orders, spaces
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.space import Sweep
from tests.systems import slow

pytestmark = pytest.mark.filterwarnings("ignore::pyscf_rsbw.RSBWWarning")


@pytest.mark.parametrize("sector", [Sector(4, 4, 0), Sector(5, 4, 2), Sector(4, 3, 3)])
def test_excitations_between_csfs_are_those_of_pyscf(sector):
    rng, basis = np.random.default_rng(0), CSFBasis(sector)
    h, c = rng.normal(size=(sector.norb,) * 2), rng.normal(size=(basis.size, 1))
    h += h.T
    images = CSFOperators().opening(Factor(sector, EXCITE, sector), float) @ c
    expected = direct_spin1.contract_1e(h, basis.expand(c), sector.norb, sector.electrons)
    found = images.reshape(basis.size, -1) @ h[np.tril_indices(sector.norb)]
    assert found == pytest.approx(basis.project(expected.reshape(-1, 1))[:, 0], abs=1e-12)


@pytest.fixture(scope="module")
def problem():
    """Two triplets of different irreps, a vector of each, and H times it alone without symmetry."""
    mol = gto.M(atom="O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7", basis="6-31g", spin=2, verbose=0)
    mc = mcscf.CASCI(mol.ROHF().density_fit().run(conv_tol=1e-13), 4, 4).run()
    with patch.object(higher_orders, "_start", side_effect=EOFError) as start, suppress(EOFError):
        mc.rsbw(order="all", spin=2, nstates=2, frozen=1)
    _, reference, targets = start.call_args.args
    layouts, functions = spaces.layouts_of(targets, True), spaces.own_functions(targets)
    plain, tilings = (spaces.tilings_of(reference, layouts, functions, x) for x in (False, True))
    assert tilings[0].labels.order == 4 and tilings[0].irrep != tilings[1].irrep
    rng, vectors = np.random.default_rng(0), {}
    for k, tiling in enumerate(tilings):
        vector, part = rng.normal(size=tiling.size), tiling.layout.classes[0]
        inside, vector[: part.size] = tiling.unpack(part, vector, float), 0.0
        tiling.add_packed(part, inside, vector)  # the CAS is stored with all of its irreps
        vectors[k] = tiling.whole(vector)
    with Scratch(4000) as scratch:
        hamiltonian = Hamiltonian(reference, plain, scratch)
        expected = {k: hamiltonian.multiply({k: vector})[k] for k, vector in vectors.items()}
    return reference, layouts, functions, vectors, expected


def check(problem, symmetric=True, max_memory=4000):
    reference, layouts, functions, vectors, expected = problem
    tilings = spaces.tilings_of(reference, layouts, functions, symmetric)
    with Scratch(max_memory) as scratch:
        scratch.reserve(0, "", "")
        hamiltonian = Hamiltonian(reference, tilings, scratch)
        found = hamiltonian.multiply({k: tilings[k].short(v) for k, v in vectors.items()})
    for k, tiling in enumerate(tilings):
        assert tiling.whole(found[k]) == pytest.approx(expected[k], abs=1e-7)


def force(monkeypatch, forms):
    """Every term alone, in the first of those `forms` that it has. Returns the kinds of link."""
    kinds, apply = set(), Hamiltonian._apply
    monkeypatch.setattr(choice, "CALLS", 0)
    monkeypatch.setattr(links.Forms, "alone", forms)
    monkeypatch.setattr(choice._Market, "_best", lambda _, x, __: [f[0] for f in x.apart])
    monkeypatch.setattr(
        Hamiltonian, "_apply", lambda *a: kinds.update(map(type, a[1].members)) or apply(*a)
    )
    return kinds


def in_pieces(monkeypatch):
    monkeypatch.setattr(Scratch, "buffer", 600)
    for owner, name in (kernel, "CACHE"), (kernel, "TALL"), (blocks, "CACHE"), (direct, "PIECE"):
        monkeypatch.setattr(owner, name, 20)
    monkeypatch.setattr(arrangement, "STRIP", 2)
    monkeypatch.setattr(ladder, "WIDE", 3)
    monkeypatch.setattr(gamma, "SMALL_GAMMA", 0)


@pytest.mark.parametrize("symmetric", [True, slow(False)])
def test_the_quickest_forms_in_pieces(problem, symmetric, monkeypatch):
    in_pieces(monkeypatch)
    check(problem, symmetric)


@pytest.mark.parametrize("order", kernel.ORDERS)
@pytest.mark.parametrize("pieces", [False, slow(True)])
def test_every_order_of_the_factors(problem, order, pieces, monkeypatch):
    kinds = force(monkeypatch, lambda self, term: [self._in_blocks(term)])
    monkeypatch.setattr(links, "ORDERS", [order])
    monkeypatch.setattr(links, "LOW_RANK", 0 if order.transposed else 1e9)
    if pieces:
        in_pieces(monkeypatch)
    check(problem)
    assert kinds == {blocks.BlockLink}


@pytest.mark.parametrize("symmetric", [True, slow(False)])
def test_factorised_integrals(problem, symmetric, monkeypatch):
    def forms(self, term):
        return [self._factorised(term) if len(term.spaces) == 4 else self._in_blocks(term)]

    kinds = force(monkeypatch, forms)
    check(problem, symmetric)
    assert factorised.FactorisedLink in kinds


@pytest.mark.parametrize("rank", [0, *map(slow, [1, 2, 3, 4, 5, 6, 7]), -1, -6])
@pytest.mark.parametrize("hard", [False, slow(True)])
def test_every_way_through_ci_vectors(problem, rank, hard, monkeypatch):
    """`rank` counts through the plans. If it is `hard`, the integrals are read from disk."""
    strings = set()

    def forms(self, term):
        strings.add(term.string)
        found = list(self._direct(term))
        return [found[rank % len(found)]]

    kinds = force(monkeypatch, forms)
    if hard:
        in_pieces(monkeypatch)
    check(problem, max_memory=1 if hard else 4000)
    assert kinds == {direct.DirectLink} and len(strings) == 8


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_states_of_one_spin_share_their_passes(problem, symmetric, monkeypatch):
    calls, apply = [], Hamiltonian._apply
    monkeypatch.setattr(Hamiltonian, "_apply", lambda *args: calls.append(1) or apply(*args))
    check(problem, symmetric)
    together = len(calls)
    monkeypatch.setattr(arrangement, "WIDE_ENOUGH", 0)
    check(problem, symmetric)
    assert together < len(calls) - together


def test_a_sweep_gives_the_image_of_its_step(problem):
    reference, layouts, functions, vectors, _ = problem
    tilings = spaces.tilings_of(reference, layouts, functions, True)
    with Scratch(4000) as scratch:
        hamiltonian = Hamiltonian(reference, tilings, scratch)
        hamiltonian.allow_sweeps()
        step, energies = tilings[1].short(vectors[1]), np.full(len(layouts[1].classes), -9.0)
        image = hamiltonian.multiply({1: Sweep(step, energies, 1, -7.0)})[1]
        assert step[1] == 0 and abs(step).max() > 0.1
        assert image == pytest.approx(hamiltonian.multiply({1: step})[1] + 7 * step, abs=1e-11)


def test_the_set_up_frees_its_operators_without_the_collector(problem, monkeypatch):
    """They take hundreds of megabytes in a large CAS, and the links keep only their blocks."""
    reference, layouts, functions, *_ = problem
    made, make = [], CSFOperators._made
    monkeypatch.setattr(
        CSFOperators, "_made", lambda *a: made.append(weakref.ref(x := make(*a))) or x
    )
    force(monkeypatch, links.Forms._direct)
    gc.disable()
    try:
        with Scratch(4000) as scratch:
            tilings = spaces.tilings_of(reference, layouts, functions, True)
            hamiltonian = Hamiltonian(reference, tilings, scratch)
            assert hamiltonian.cost(0) and made and all(matrix() is None for matrix in made)
    finally:
        gc.enable()
