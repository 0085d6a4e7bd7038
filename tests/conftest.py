import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from isolation import isolate  # noqa: E402
from system_packages import DATA, closing_line, require  # noqa: E402

isolate(os.environ)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

LONGEST_FILES = ["test_desktop.py", "test_docs.py"]
"""These start first, so that no worker is left alone with one at the end."""
SKIPPED = "streamflow/skipped"  # the key in pytest's cache


def pytest_addoption(parser):
    parser.addoption("--last-skipped", action="store_true", help="run only the tests that the last run skipped")


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would start with the files that have the most tests


def pytest_collection_modifyitems(config, items):
    if config.option.last_skipped:
        skipped = set(config.cache.get(SKIPPED, []))
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid not in skipped])
        items[:] = [item for item in items if item.nodeid in skipped]
    rank = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: rank.get(item.path.name, len(rank)))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    """After pytest's own summary, remember what was skipped and say in one line what it needs."""
    result = yield
    config = session.config
    terminal = config.pluginmanager.get_plugin("terminalreporter")
    if terminal and not hasattr(config, "workerinput"):
        skipped = terminal.stats.get("skipped", [])
        if hasattr(config, "cache"):
            config.cache.set(SKIPPED, [report.nodeid for report in skipped])
        if line := closing_line(report.longrepr[2] for report in skipped):
            terminal.write_line(line, yellow=True)
    return result


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings that STREAMFLOW_DATA names."""
    require(DATA)
    return Path(os.environ[DATA]).resolve()
