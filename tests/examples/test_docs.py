"""The samples of the manual run as printed.

A page's Python samples share a namespace. They and its `bcdse` commands run in the page's order, in
a temporary folder with copies of data/, models/ and docs/. A block with `title="name"` is a file
there.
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
import typer
from shared_bytecode import share_bytecode

from bcdse_opt.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
FILE = re.compile(r'^```\w* title="([\w.]+)"\n(.*?)^```', re.MULTILINE | re.DOTALL)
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
    for name, content in FILE.findall(page.read_text(encoding="utf-8")):
        Path(name).write_text(content, encoding="utf-8")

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


def anchors(text):
    """Those that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_anchors_are_found():
    page = "# Each reading's `status`\n```sh\n# a comment\n```\n## summary.json\n"
    assert anchors(page) == {"each-readings-status", "summaryjson"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_links_of_a_page_lead_to_files_and_headings(page):
    prose, broken = FENCE.sub("", page.read_text(encoding="utf-8")), []
    for link in re.findall(r"\]\(([^):\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target.read_text("utf-8"))):
            broken.append(link)
    assert broken == []


def test_the_page_of_the_command_has_every_command_and_flag():
    page = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    named, missing = set(re.findall(r"--[\w-]+|bcdse \w+", page)), []
    for name, command in typer.main.get_command(app).commands.items():
        flags = [x for x in command.params if x.param_type_name == "option"]
        for spellings in ([f"bcdse {name}"], *(x.opts + x.secondary_opts for x in flags)):
            if named.isdisjoint(spellings):
                missing.append(spellings[0])
    assert missing == []
