"""The manual's examples run, page by page, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

import pyomo_dp as dp
from pyomo_dp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A line such as `solution.value(state)  # 8333.33` states a result, to the digits shown.
RESULT = re.compile(r"^(?:print\((.+)\)|([^\s#].*?))  # (-?\d+\.\d+)$", re.MULTILINE)


def checking(match):
    digits = len(match[3].split(".")[1])
    return f"assert round({match[1] or match[2]}, {digits}) == {match[3]}, {match[1] or match[2]}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if code.startswith("# file: "):
            Path(code.split()[2]).write_text(code.split("\n", 1)[1])
        elif language == "python":
            exec(compile(RESULT.sub(checking, code), page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                assert (
                    not line.startswith("pyomo-dp ")
                    or main(shlex.split(line, comments=True)[1:]) == 0
                ), line


def anchors(page):
    """Its headings, as GitHub spells them in a link."""
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)]+)", page.read_text())
    assert [link for link in links if not leads_somewhere(link, page)] == []


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*dp.__all__, *(name for name in vars(dp.Solution) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []
