"""Every notebook under docs/ runs from top to bottom, in a kernel of this interpreter."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from nbclient import NotebookClient

import moemodels

DOCS = Path(__file__).parents[1] / "docs"
NOTEBOOKS = sorted(path for path in DOCS.rglob("*.ipynb") if not {"_build", ".ipynb_checkpoints"} & set(path.parts))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


class ThisInterpreter(KernelSpecManager):
    """An installed "python3" kernel may belong to another environment."""

    def get_kernel_spec(self, kernel_name):
        return KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])


def execute(path, folder):
    """The notebook with its outputs. A cell that raises fails the call."""
    environment = os.environ | {
        "PYTHONPATH": str(Path(moemodels.__file__).parents[1]),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "IPYTHONDIR": str(folder),
    }
    manager = AsyncKernelManager(kernel_spec_manager=ThisInterpreter())
    client = NotebookClient(nbformat.read(path, 4), manager, timeout=900, startup_timeout=180)
    return client.execute(env=environment, cwd=str(folder), cleanup_kc=True)


def test_there_are_notebooks():
    assert {"tour", "health_care", "three_classes", "switch_signal"} <= {path.stem for path in NOTEBOOKS}


@each_notebook
def test_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@each_notebook
def test_notebook_runs_and_draws(path, tmp_path):
    outputs = [output for cell in execute(path, tmp_path).cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "RuntimeWarning" in output.get("text", "")]
