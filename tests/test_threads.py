"""Tasks that share the cores."""

import threading

import pytest
from pyscf import lib

from pyscf_rsbw.support import threads
from pyscf_rsbw.support.threads import each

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
