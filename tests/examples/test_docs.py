"""The samples of the manual run as printed.

A page's Python samples share a namespace. They and its `bcdse` commands run in the page's order, in
a temporary folder with copies of data/, models/ and docs/.
"""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import pytest
from shared_bytecode import share_bytecode

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
ELSEWHERE = re.compile(r"\b(?:tcp|tls)://(?!127\.0\.0\.1\b|localhost\b)")


def samples(text):
    """(line number, language, source) of each Python block and each `bcdse` command."""
    found = []
    for block in FENCE.finditer(text):
        line, source = text.count("\n", 0, block.start(2)) + 1, textwrap.dedent(block[2])
        if block[1] == "python":
            found.append((line, "python", source))
        elif block[1] == "sh":
            for command in re.finditer(r"^bcdse (?:.*\\\n)*.*", source, re.MULTILINE):
                at = line + source.count("\n", 0, command.start())
                found.append((at, "sh", command[0].replace("\\\n", " ")))
    return found


def test_samples_are_found():
    page = "# T\n```sh\npip install .\nbcdse a \\\n -b\n```\n"
    page += "```text\nbcdse c\n```\n```python\nx\n```\n"
    assert samples(page) == [(4, "sh", "bcdse a   -b"), (11, "python", "x\n")]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if samples(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_samples_of_a_page_run(page, tmp_path, tmp_path_factory, monkeypatch):
    share_bytecode(monkeypatch, tmp_path_factory)
    if feeders := os.environ.get("BCDSE_FEEDERS"):
        monkeypatch.setenv("BCDSE_FEEDERS", str(Path(feeders).resolve()))
    for folder in ("data", "models", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    matplotlib.use("agg")

    namespace, ran = {"__name__": "__main__"}, 0
    for line, language, source in samples(page.read_text(encoding="utf-8")):
        if "BCDSE_FEEDERS" in source and not feeders:
            continue
        assert not ELSEWHERE.search(source), (
            f"{page.name}:{line} names another machine, so it is not run: fence it as `text`"
        )
        ran += 1
        if language == "python":
            # The blank lines make a traceback give the line of the page.
            exec(compile("\n" * (line - 1) + source, str(page), "exec"), namespace)
        else:
            done = subprocess.run(source, shell=True, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, f"{page.name}:{line}: {source}\n{done.stdout}{done.stderr}"
    if not ran:
        pytest.skip("BCDSE_FEEDERS does not name the folder of public feeders")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_links_of_a_page_lead_to_files(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\(([^)#:\s]+)(?:#[^)]*)?\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
