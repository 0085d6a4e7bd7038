"""The manual's `sh` and `python` blocks run as they stand, in order, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
DRIVER = "import subprocess as _subprocess\n"


def blocks(page):
    return BLOCK.findall(page.read_text())


def script(page):
    """One Python program for the page, so that its snippets share their names. A block with a file name is saved."""
    steps = []
    for language, name, text in blocks(page):
        if name:
            steps.append(f"with open({name!r}, 'w') as _file: _file.write({text!r})")
        elif language == "python":
            steps.append(f"exec(compile({text!r}, {page.name!r}, 'exec'))")
        elif language == "sh":
            steps.append(f"_subprocess.run(['bash', '-euo', 'pipefail', '-c', {text!r}], check=True)")
    return "\n".join(steps)


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, "-c", DRIVER + script(page)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


def test_commands_that_need_hardware_or_a_broker_use_real_options():
    texts = "\n".join(text for page in PAGES for language, _, text in blocks(page) if language == "text")
    commands = re.findall(r"^\s*streamflow (\w+)(.*)", texts.replace("\\\n", " "), re.MULTILINE)
    assert len(commands) > 5
    for name, rest in commands:
        assert set(re.findall(r" (--[\w-]+)", rest)) <= set(re.findall(r"--[\w-]+", succeed(name, "--help"))), rest


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_troubleshooting_quotes_messages_that_the_code_can_give():
    source = re.sub(r'"\s+f?"', "", "".join(path.read_text() for path in (ROOT / "streamflow").rglob("*.py")))
    quoted = re.findall(r"^\| `(.+?)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert len(quoted) > 10
    assert [part for message in quoted for part in message.split("...") if part.strip() not in source] == []


def architecture_paths():
    """Those that the page names, which are under the package unless they begin with a folder of the checkout."""
    named = re.findall(r"`([\w/]+(?:/|\.py|\.js|\.md))`", (ROOT / "docs/architecture.md").read_text())
    outside = ("streamflow/", "tests/", "docs/", "benchmarks/")
    return {ROOT / name if name.startswith(outside) else ROOT / "streamflow" / name for name in named}


def test_the_architecture_page_names_files_that_exist():
    assert len(architecture_paths()) > 50
    assert [path for path in architecture_paths() if not path.exists()] == []


def test_the_architecture_page_names_every_package():
    packages = {file.parent for depth in ("*", "*/*") for file in (ROOT / "streamflow").glob(f"{depth}/__init__.py")}
    assert packages - architecture_paths() == set()
