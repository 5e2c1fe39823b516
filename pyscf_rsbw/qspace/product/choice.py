"""Choose a form for every term of H: the quickest, of those that fit in memory together.

Each byte that a form holds has a price in multiplications, which rises until all fits.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from math import prod
from threading import Lock
from typing import NamedTuple

from pyscf_rsbw.qspace.basis.classes import ExcitationClass
from pyscf_rsbw.qspace.contract import COPY_COST
from pyscf_rsbw.qspace.product.kernel import CALLS, joint_counts
from pyscf_rsbw.qspace.product.links import GAMMA_LIMIT, Form, Forms, Link, Use
from pyscf_rsbw.qspace.product.operands import Assembled, Operands
from pyscf_rsbw.qspace.terms import Term, terms
from pyscf_rsbw.support.threads import each

Pair = tuple[ExcitationClass, ExcitationClass]
LEAST_PRICE, READING = 150.0, 40.0
"""Of a byte: what it costs to get from the system, and to read from disk."""
LINK_SHARE = 0.7
"""Of the budget. The rest is for the solver's vectors, which can go to disk."""
BORROWED = 4
"""Work arrays of the margin that count as budget: the first few Gammas save most of the time."""


class Links(NamedTuple):
    """Those with the same spectators between two classes, and what they cost for one state."""

    members: list[Link]
    cost: float


class _Offer(NamedTuple):
    """The forms of the terms with the same spectators."""

    pair: Pair
    spectators: str
    together: list[Form]  # one or none
    apart: list[list[Form]]  # by term; empty if they are not worth a thought
    applications: float


def chosen_links(
    uses: Mapping[Pair, Use], products: int, operands: Operands, progress: Callable[[str], None]
) -> dict[Pair, dict[str, Links]]:
    """All terms but the ladder, by their spectators, for so many products with each state."""
    offers = [offer for item in uses.items() for offer in _offers(*item, products, operands)]
    choices = _Market(offers, operands).choices()
    users = Counter(name for forms in choices for form in forms for name in form.used + form.kept)
    lock = Lock()

    def make(job: tuple[_Offer, Form]) -> Link:
        offer, form = job
        link = form.make()
        with lock:
            users.subtract(form.used)
            for name in form.used:
                if not users[name]:
                    operands.forget(name)
        progress(f"set up H between {offer.pair[0].kind.label} and {offer.pair[1].kind.label}")
        return link

    jobs = [(offer, form) for offer, forms in zip(offers, choices, strict=True) for form in forms]
    # Forms that are made from the same integrals follow each other, so that those can go.
    order = sorted(jobs, key=lambda job: (not job[1].used, [name[:3] for name in job[1].used]))
    peak, work = max((f.peak for _, f in jobs), default=0), sum(f.making for _, f in jobs)
    most = (operands.scratch.available - operands.scratch.budget * LINK_SHARE) / (peak + 1)
    made = dict(zip((f.make for _, f in order), each(make, order, work, most), strict=True))
    operands.active.forget()
    found: dict[Pair, dict[str, Links]] = {pair: {} for pair in uses}
    for offer, forms in zip(offers, choices, strict=True):
        cost = sum(form.applying for form in forms) / uses[offer.pair].together
        found[offer.pair][offer.spectators] = Links([made[form.make] for form in forms], cost)
    return found


def _offers(pair: Pair, use: Use, products: int, operands: Operands) -> list[_Offer]:
    groups: dict[str, list[Term]] = {}
    for term in terms(pair[0].kind, pair[1].kind):
        if term.spaces != "vvvv":
            groups.setdefault(term.spectators, []).append(term)
    forms, offers = Forms(*pair, operands, use), []
    applications = products * len(use.irreps) / use.together * (1 if pair[0] is pair[1] else 2)
    for spectators, group in groups.items():
        together = [forms.together(group)] if forms.explicit else []
        quick = any(
            form.applying + form.making / applications < 3 * CALLS * operands.labels.order
            and sum(form.held.values()) <= GAMMA_LIMIT
            for form in together
        )
        apart = [] if quick else [list(forms.alone(term)) for term in group]
        offers.append(_Offer(pair, spectators, together, apart, applications))
    return offers


class _Market:
    def __init__(self, offers: list[_Offer], operands: Operands) -> None:
        self._offers, self._operands = offers, operands
        scratch = operands.scratch
        self._budget = LINK_SHARE * max(scratch.budget + BORROWED * 8 * scratch.buffer, 0.0)
        self._peak = max(scratch.available - self._budget, 8 * GAMMA_LIMIT)
        # The classes of each spin share their integrals.
        self._sharing = Counter((o.pair[0].kind, o.pair[1].kind, o.spectators) for o in offers)
        self._sizes: dict[Assembled, float] = {}

    def choices(self) -> list[list[Form]]:
        """For each offer. The integrals that find no room are marked for the disk."""
        # Over this price, the integrals had better go to disk than push out other forms.
        dearest = READING * max((offer.applications for offer in self._offers), default=0)
        price = LEAST_PRICE
        while True:
            choices = [self._best(offer, price) for offer in self._offers]
            forms = [form for forms in choices for form in forms]
            held = {key: size for form in forms for key, size in form.held.items()}
            room = self._budget - sum(size for size in held.values() if size > GAMMA_LIMIT)
            names = sorted({name for form in forms for name in form.kept}, key=self._bytes)
            enough = room >= (0 if price > dearest else sum(map(self._bytes, names)))
            if enough or price > 1e12:
                break
            price *= 2
        for name in names:
            room -= self._bytes(name)
            if room < 0 and self._bytes(name) > self._operands.scratch.buffer:
                self._operands.on_disk.add(name)
        return choices

    def _best(self, offer: _Offer, price: float) -> list[Form]:
        if not offer.apart:
            return offer.together
        sharing = self._sharing[offer.pair[0].kind, offer.pair[1].kind, offer.spectators]
        of_integrals = min(price, READING * offer.applications * sharing)

        def total(form: Form) -> float:
            if form.peak > self._peak:
                return float("inf")
            held = sum(
                size * (price if size > GAMMA_LIMIT else LEAST_PRICE) for size in form.held.values()
            )
            integrals = sum(map(self._making, form.kept + form.used))
            integrals += of_integrals * sum(map(self._bytes, form.kept))
            return form.applying * offer.applications + form.making + held + integrals / sharing

        apart = [min(forms, key=total) for forms in offer.apart]
        return min([apart, offer.together or apart], key=lambda forms: sum(map(total, forms)))

    def _bytes(self, name: Assembled) -> float:
        if name not in self._sizes:
            labels = self._operands.labels
            counts = (labels.counts(labels.axis(spaces)) for spaces in name.sides)
            self._sizes[name] = joint_counts(*counts)[0] * name.dtype.itemsize
        return self._sizes[name]

    def _making(self, name: Assembled) -> float:
        """Of integrals, from their factors."""
        naux = self._operands.integrals.naux * (len(name.spaces) == 4)
        return prod(self._operands.orbitals.shape(name.spaces)) * (0.7 * naux + 2 * COPY_COST)
