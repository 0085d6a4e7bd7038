import pytest
from browsers import Browser


@pytest.fixture(scope="session")
def chromium():
    with Browser() as opened:
        yield opened


@pytest.fixture
def browser(chromium):
    chromium.complaints()
    yield chromium
    chromium.get("about:blank")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
