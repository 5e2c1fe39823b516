"""Tasks that share the cores."""

import threading

import numpy as np
import pytest
from pyscf import lib, mcscf

from pyscf_rsbw.active import search
from pyscf_rsbw.gradients.repulsion import factors
from pyscf_rsbw.qspace.basis import builder
from pyscf_rsbw.reference import spectrum
from pyscf_rsbw.support import threads
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.threads import each
from tests.systems import WATER, casci, mean_field, tight

pytestmark = pytest.mark.skipif(threads._blas() is None, reason="NumPy's BLAS is not OpenBLAS")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(lib, "num_threads", lambda: 2)
    get_threads, set_threads = threads._blas()
    before, running = get_threads(), threading.active_count()
    set_threads(2)
    expected = get_threads()
    yield
    after = get_threads(), threading.active_count()
    set_threads(before)
    assert after == (expected, running)


def test_an_idle_core_helps_with_the_inner_tasks():
    both = threading.Barrier(2, timeout=30)

    def inner(k):
        both.wait()
        return k * threads._blas()[0]()

    assert each(lambda n: each(inner, range(n)), [4, 0]) == [[0, 1, 2, 3], []]


@pytest.mark.parametrize("limit", [{"cost": 1e3}, {"most": 1}, {"most": -5.0}])
def test_small_tasks_and_those_without_room_stay_on_this_thread(limit):
    assert set(each(lambda _: threading.get_ident(), range(50), **limit)) == {threading.get_ident()}


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("in_helper", [False, True])
def test_an_error_reaches_the_caller_and_stops_the_rest(error, in_helper):
    both, caller, started = threading.Barrier(2, timeout=30), threading.current_thread(), []

    def task(k):
        started.append(k)
        both.wait()
        if (threading.current_thread() is not caller) == in_helper:
            raise error
        while True:  # until its next inner call hears of the error
            each(abs, range(2))

    with pytest.raises(error):
        each(task, range(10))
    assert sorted(started) == [0, 1]
    assert each(abs, [-1, -2]) == [1, 2]


def test_helpers_keep_to_the_users_number_of_threads(monkeypatch):
    monkeypatch.undo()
    count = lib.num_threads() + 1
    everyone = threading.Barrier(count, timeout=30)
    with lib.with_omp_threads(count):
        assert set(each(lambda _: everyone.wait() * 0 + lib.num_threads(), range(count))) == {count}


def test_the_work_is_done_where_no_thread_may_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert each(abs, [-1, -2]) == [1, 2]


def test_two_callers_at_once():
    found = {}
    both = threading.Barrier(2, timeout=30)

    def call(name):
        found[name] = each(lambda k: k or both.wait() * 0, range(3))

    callers = [threading.Thread(target=call, args=[name]) for name in "ab"]
    for action in ("start", "join"):
        for caller in callers:
            getattr(caller, action)()
    assert found == {"a": [0, 1, 2], "b": [0, 1, 2]}


def alone_and_shared(compute, monkeypatch):
    """With every task made worth a thread."""
    monkeypatch.setattr(threads, "WORTH_A_THREAD", np.inf)
    alone, teams, run = compute(), [], threads._Team.run
    monkeypatch.setattr(threads, "WORTH_A_THREAD", -1)
    monkeypatch.setattr(threads._Team, "run", lambda *args: teams.append(1) or run(*args))
    shared = compute()
    assert teams
    return alone, shared


def test_a_large_cas_on_two_threads(monkeypatch):
    mc = casci(WATER, cas=(6, 6))
    expected = mc.rsbw(nstates=3).e_tot
    for owner, name in (spectrum, "DENSE_SIZE"), (spectrum, "DENSE_LIMIT"), (search, "LONG"):
        monkeypatch.setattr(owner, name, 0)
    monkeypatch.setattr(builder, "LONG_GENERATORS", 0)
    for found in alone_and_shared(lambda: mc.rsbw(nstates=3).e_tot, monkeypatch):
        assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_gradient_on_two_threads(fitted, monkeypatch):
    mf = mean_field(WATER)
    pt = tight(mcscf.CASSCF(mf.density_fit().run() if fitted else mf, 4, 4)).rsbw()
    monkeypatch.setattr(Scratch, "buffer", 2000)
    monkeypatch.setattr(factors, "SINGLE_FROM", 0)
    alone, shared = alone_and_shared(lambda: pt.Gradients().kernel(), monkeypatch)
    assert shared == pytest.approx(alone, abs=1e-7)
