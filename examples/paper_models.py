"""The two tables and the three result figures of the paper (t = -1, U = 2)."""

import warnings

import numpy as np
from common import print_table, save_figure

from pyscf_rsbw import IntruderWarning, solve_matrix
from pyscf_rsbw.models import model_a, model_b, model_c, plain_bw, plain_rs

# Towards K = -2 the excited state meets the perturber; the first figure shows the effect.
warnings.simplefilter("ignore", IntruderWarning)


def ground_state_error(energies, h):
    return 100 * abs(energies[0] / np.linalg.eigvalsh(h)[0] - 1)


def errors(model, **options):
    return [ground_state_error(solve_matrix(*model(k), **options).e_tot, model(k)[0]) for k in ks]


print("Table 1: model (a), error of the ground state / %")
h, model_space = model_a(k=-1)
methods = {
    "RS": plain_rs(h, model_space),
    "BW": plain_bw(h, model_space, iterate=False),
    "RSBW": solve_matrix(h, model_space, iterate=False).e_tot,
    "iter-RSBW": solve_matrix(h, model_space).e_tot,
}
print_table("K", [-1], {name: [ground_state_error(e, h)] for name, e in methods.items()})

print("\nTable 2: model (b)")
ks = [-2, -1.5, -1]
print_table("K", ks, {"tau": [solve_matrix(*model_b(k)).tau for k in ks]}, digits=4)

ks = np.linspace(-2, -0.5, 16)
exact = np.array([np.linalg.eigvalsh(model_b(k)[0]) for k in ks])
once = np.array([solve_matrix(*model_b(k), iterate=False).e_tot for k in ks])
curves = {
    f"{name} E{i + 1}": e[:, i] for name, e in (("exact", exact), ("RSBW", once)) for i in (0, 1)
}
save_figure("model_b_energies.png", "K", ks, ("energy", curves))

label = "error of the ground state / %"
curves = {"RSBW": errors(model_b, iterate=False), "iter-RSBW": errors(model_b)}
save_figure("model_b_errors.png", "K", ks, (label, curves))
curves = {
    "second order": errors(model_c),
    "truncated third order": errors(model_c, order=3, truncated=True),
    "third order": errors(model_c, order=3),
}
save_figure("model_c_errors.png", "K", ks, (label, curves))
