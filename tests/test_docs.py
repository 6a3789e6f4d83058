"""Every code block of the docs is run, unless a comment above it says what it needs."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from toys import ROOT

import lrbench_tune as lt

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
HAS_ITS_OWN_TEST = "cluster.md"  # tuning/test_documented_cluster.py
# Each of Ray's workers takes longer to start than an example to train, so one is enough.
CORES, WORKER = sorted(os.sched_getaffinity(0)), int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
ON_ONE_CORE = ["taskset", "--cpu-list", str(CORES[WORKER % len(CORES)])]


def blocks(page, *kinds):
    found = re.findall(r"(<!-- needs: .+ -->\n)?^```(.*)\n((?s:.*?))^```", page.read_text(), re.MULTILINE)
    return [(kind, code) for needs, kind, code in found if not needs and (kind in kinds or not kinds)]


def steps(page):
    """A page's Python blocks in a row are one program, but for one that begins with its file's name."""
    programs = []
    for kind, code in blocks(page, "sh", "python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        elif kind == "python" and programs and programs[-1][0] == "python":
            programs[-1][-1] += code
        else:
            programs.append(["python", "-c", code] if kind == "python" else ["bash", "-ec", code])
    return programs


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "sh", "python") and p.name != HAS_ITS_OWN_TEST], ids=lambda page: page.name
)
def test_the_code_runs(page):
    shutil.copytree(ROOT / "examples", "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for program in steps(page):
        done = subprocess.run([*ON_ONE_CORE, *program], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{program[-1]}\n{done.stdout[-1000:]}\n{done.stderr[-3000:]}"
        if page.name == "README.md" and "examples/train.py" in program[-1]:
            assert float(re.search(r"Trained with .*: val loss (\d\.\d+)", done.stdout)[1]) < 2.2  # its own is 2.54
            assert "def apply(" in Path("lr_recipe.py").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_is_of_a_known_kind_and_every_link_leads_somewhere(page):
    for kind, code in blocks(page):
        assert kind in ("sh", "python", "text") or kind.endswith(" policies")
        if kind.endswith(" policies"):
            Path("policies").write_text(code)
            assert lt.read_policies("policies")
    for file, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub("`.*?`", "", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else ()
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_message_on_the_troubleshooting_page_is_one_that_is_given():
    nodes = (node for file in (ROOT / "lrbench_tune").rglob("*.py") for node in ast.walk(ast.parse(file.read_text())))
    texts = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    messages = re.findall(r"^\| \*(.+?)\* \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert messages
    assert [part for message in messages for part in message.split("…") if part.strip() not in texts] == []


def test_the_reference_is_up_to_date():
    for name, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text() == text, "Run: make reference"
