"""The paper's numbers, as `docs/paper.md` reports them."""

import numpy as np
import pytest

from pyscf_rsbw import IntruderWarning, solve_matrix
from pyscf_rsbw.models import model_a, model_b, model_c, plain_bw, plain_rs


def errors(energies, model):
    return 100 * abs(energies / np.linalg.eigvalsh(model[0])[:2] - 1)


def gap_error(energies, model):
    return 100 * abs(np.diff(energies)[0] / np.diff(np.linalg.eigvalsh(model[0]))[0] - 1)


def test_table_1():
    model = model_a(-1)
    once = solve_matrix(*model, iterate=False)
    methods = plain_rs(*model), plain_bw(*model, iterate=False), once.e_tot
    assert [errors(e, model)[0] for e in methods] == pytest.approx([28.08, 6.73, 3.94], abs=0.005)
    assert once.tau == pytest.approx(0.609, abs=5e-4)
    assert errors(solve_matrix(*model).e_tot, model).max() < 1e-10


@pytest.mark.parametrize(
    "k, tau, error", [(-2, 0.3495, 0.24), (-1.5, 0.4610, 0.31), (-1, 0.6079, 0.38)]
)
def test_table_2_and_iterated_ground_state(k, tau, error):
    result = solve_matrix(*model_b(k))
    assert result.tau == pytest.approx(tau, abs=5e-5)
    assert errors(result.e_tot, model_b(k))[0] == pytest.approx(error, abs=0.005)


@pytest.mark.parametrize("iterate", [True, False])
@pytest.mark.parametrize("k", [-1.5, -1, -0.5])
def test_excited_state_within_two_percent(k, iterate):
    assert errors(solve_matrix(*model_b(k), iterate=iterate).e_tot, model_b(k))[1] < 2


def test_excited_state_meets_an_intruder():
    with pytest.warns(IntruderWarning):
        result = solve_matrix(*model_b(-2), iterate=False)
    assert errors(result.e_tot, model_b(-2))[1] > 50


@pytest.mark.filterwarnings("ignore::pyscf_rsbw.IntruderWarning")
def test_strict_bw_depends_on_its_basis():
    models = [model_b(k) for k in (-2, -1.5, -1, -0.5)]
    rotated = [gap_error(plain_bw(*model), model) for model in models]
    assert (min(rotated), max(rotated)) == pytest.approx((2.6, 4.9), abs=0.05)
    assert min(gap_error(plain_bw(*model, rotate=False), model) for model in models) > 20


def test_model_c():
    near, far = (solve_matrix(*model_c(k), order=3, truncated=True) for k in (-1, -1.5))
    assert near.tau == pytest.approx(0.7995, abs=5e-5)
    assert gap_error(near.e_tot, model_c(-1)) < 0.01
    assert gap_error(far.e_tot, model_c(-1.5)) == pytest.approx(0.6, abs=0.05)


def test_mixing_angle():
    k, t, t_prime, u = -1, -1, -1.5, 2
    root = np.sqrt(((t**2 + t_prime**2) / (2 * u)) ** 2 + k * (k - 2 * t * t_prime / u))
    functions = solve_matrix(*model_b(k)).model_functions
    tangents = functions[1] / functions[0]
    corrected = (np.array([-1, 1]) * u * root + (t**2 - t_prime**2) / 2) / (u * k - t * t_prime)
    assert tangents == pytest.approx(corrected)
    printed = (u * root + t**2 - t_prime**2) / (u * k - t * t_prime)
    assert abs(tangents - printed).min() > 0.1
