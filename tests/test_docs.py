"""The code in the README and in every page of the manual runs, and the site builds without a warning."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import moemodels

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_pages_code_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_quickstart_prints_a_selection_table_and_a_summary(capsys):
    runpy.run_path(str(ROOT / "docs/examples/quickstart.py"))
    printed = capsys.readouterr().out
    assert "Chosen by bic: n_experts = 3" in printed and "Expert 1: gaussian" in printed


def test_the_site_builds_and_covers_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", ROOT / "docs", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    reference = (tmp_path / "reference.html").read_text("utf-8")
    assert [name for name in moemodels.__all__ if f'id="moemodels.{name}"' not in reference] == ["__version__"]
