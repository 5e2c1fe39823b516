"""Settings that must be in place before NumPy and PySCF load."""

import os


def pytest_configure(config):
    os.environ.setdefault("MPLBACKEND", "Agg")
    if config.option.markexpr != "slow":
        # The quick systems are tiny, so threads only get in each other's way.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # In pyproject.toml this filter would import the package before the line above has run.
    config.addinivalue_line("filterwarnings", "error::pyscf_rsbw.RSBWWarning")
