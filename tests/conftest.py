import os
import pickle

import matplotlib
import pytest
from filelock import FileLock
from hypothesis import settings

# Tests run side by side, and so do the processes that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

import mioflow_sc as mf  # noqa: E402
from file_server import server  # noqa: E402, F401
from helpers import ROOT, drifting, quick_fit, real  # noqa: E402


def pytest_configure(config):
    """Make a deprecation an error where it points at the package, a test, a benchmark or a page."""
    packages = r"(mioflow_sc|benchmarks)(\..*)?"
    helpers = [path.stem for path in ROOT.glob("tests/*.py")]
    ours = "|".join([packages, r"(.*\.)?(test_\w+|conftest)", "<string>", *helpers])
    for kind in ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning"):
        config.addinivalue_line("filterwarnings", f"error::{kind}:({ours})$")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def log():
    """Turn scanpy's log on, and return a function that reads it."""
    import io

    import scanpy as sc

    stream, before = io.StringIO(), (sc.settings.verbosity, sc.settings.logfile)
    sc.settings.verbosity, sc.settings.logfile = "info", stream
    yield stream.getvalue
    sc.settings.verbosity, sc.settings.logfile = before


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Return a function that calls `make` once in a run, and gives each test a copy of its own."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent

    def once(make, *arguments):
        path = folder / "-".join(map(str, [make.__module__, make.__name__, *arguments]))
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(make(*arguments)))
        return pickle.loads(path.read_bytes())

    return once


def _drift():
    return mf.tl.fit(drifting(n=200), "day", copy=True)


@pytest.fixture
def drift(once):
    """`drifting()`, fitted on defaults."""
    return once(_drift)


def _branching():
    adata = mf.datasets.simulated()
    mf.tl.fit(adata, "day")
    mf.tl.fates(adata, "cell_type")
    return adata


@pytest.fixture
def branching(once):
    """The simulation, fitted on defaults, with fates."""
    return once(_branching)


def _everything():
    adata = quick_fit(drifting(), growth=True)
    mf.tl.fates(adata, "side")
    mf.tl.lineage_graph(adata, n_resamples=2)
    mf.tl.velocity(adata)
    mf.tl.trace(adata, {"day": 1, "side": "left"})
    mf.tl.transition_matrix(adata)
    mf.tl.validate(adata, "day", geometry=None, training=mf.Training(warm_start_steps=50))
    return adata


@pytest.fixture
def everything(once):
    """A small AnnData that holds the results of all verbs."""
    return once(_everything)


def _study(name, time_key):
    mf.tl.fit(adata := real(name), time_key)
    return adata


@pytest.fixture
def study(once):
    """Return a function that gives a real time course, fitted on defaults."""
    return lambda name, time_key="time": once(_study, name, time_key)
