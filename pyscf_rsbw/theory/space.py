"""P + Q as a vector space, for the steps that need H times a vector.

A solver is a generator: it yields a `Request` and is sent H times its vector. That lets
`run_together` serve all states from one pass over the integrals.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyscf_rsbw.support.linalg import Array, dot
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.theory.partition import CAS_SHARE, DOUBLES, Solution, State
from pyscf_rsbw.theory.shifts import ci_chances


class Sweep(NamedTuple):
    """Asks for a step d of Gauss and Seidel in place of the residual, and for (H - origin) d.

        d_K = (E_K - H)^-1 (residual + H d_before)_K

    for each class K in turn, with a rough inverse. So a class follows a change of those before it
    at once, and not an iteration later.
    """

    vector: Array  # the residual, and afterwards d
    energies: Array  # E_K
    fixed: int  # where d is zero
    origin: float


T = TypeVar("T")
Request = Array | Sweep
Solver = Generator[Any, Array, T]
Multiply = Callable[[dict[int, Any]], dict[int, Array]]
"""H times one vector for each of several states."""
STEP_COST = 1000
"""In multiplications for each amplitude, a few passes over a vector, as a solver makes them."""


@dataclass(frozen=True)
class Space:
    """One state's P + Q. A vector lists the model functions first and the 2h2p class last."""

    state: State
    e0: Array  # d_beta; not read on P; infinite for functions that H0 does not cover
    diagonal: Array  # an estimate of H's diagonal, to precondition with
    classes: Mapping[str, slice]
    mixing: Array | slice = field(default_factory=lambda: slice(None))  # P of Psi_i's symmetry
    cepa: Array | None = None  # the chances of `shifts.cepa_chances`, if they apply

    @property
    def chances(self) -> Array:
        return ci_chances(list(self.classes), self.shifted) if self.cepa is None else self.cepa

    @property
    def doubles(self) -> slice:
        return self.classes.get(DOUBLES, slice(len(self.e0), None))

    @property
    def shifted(self) -> bool:
        return self.state.doubles.treatment == "shifted"

    @property
    def constant(self) -> float:
        """What a 2h2p class outside Q adds to the energy."""
        doubles = self.state.doubles
        return doubles.e22 if doubles.treatment == "constant" else 0.0

    def unit(self, index: int) -> Array:
        vector = np.zeros(len(self.e0))
        vector[index] = 1.0
        return vector

    def solution(self, w: Array, c: Array, converged: bool) -> Solution:
        """E = H_ii + w . c, where w and c vanish on Psi_i."""
        shares = {CAS_SHARE: 0.0, DOUBLES: self.constant}
        shares.update({label: dot(w[part], c[part]) for label, part in self.classes.items()})
        split = self.doubles.start
        norms = dot(c[:split], c[:split]), dot(c[split:], c[split:])
        model = c[: len(self.state.e_rs)].astype(float)
        model[self.state.index] = 1.0
        return Solution(self.state.h_ii + sum(shares.values()), shares, *norms, converged, model)

    def davidson(self, w: Array, psi: Array) -> float:
        """The renormalised Davidson correction, E_Q |psi_Q|^2 / |psi_CAS|^2, with E_Q = w_Q . c_Q.

        Q is what the sum treats as in CI, so it leaves out a shifted 2h2p class.
        """
        start = self.classes[CAS_SHARE].stop
        q = slice(start, self.doubles.start if self.shifted else None)
        ratio = dot(psi[q], psi[q]) / dot(psi[:start], psi[:start])
        return dot(w[q], psi[q]) / float(psi[self.state.index]) * ratio


def coupling(space: Space) -> Solver[Array]:
    """w[k] = <k|H|Psi_i> on the functions other than Psi_i."""
    w = yield space.unit(space.state.index)
    w[space.state.index] = 0.0
    return w


def run_together(
    solvers: Mapping[int, Solver[T]],
    multiply: Multiply,
    after_round: Callable[[], None] = lambda: None,
) -> dict[int, T]:
    """Advance the solvers in step until each has returned."""
    results: dict[int, T] = {}
    products: dict[int, Array] = {}
    requests: dict[int, Request] = {}

    def advance(key: int) -> None:
        try:
            solver = solvers[key]
            requests[key] = solver.send(products.pop(key)) if key in products else next(solver)
        except StopIteration as stop:
            results[key] = stop.value

    while True:
        requests.clear()
        work = STEP_COST * sum(map(len, products.values()))
        each(advance, [key for key in solvers if key not in results], work)
        after_round()
        if not requests:
            return results
        products = multiply(dict(sorted(requests.items())))
