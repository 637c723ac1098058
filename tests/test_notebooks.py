"""Every notebook runs at a small size, and is committed with its pictures."""

import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.util import run_sync

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since importing takes longer than running them."""
    manager = AsyncKernelManager()
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    run_sync(manager.start_kernel)(env=environment | {"SMOKE_TEST": "1"})
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@each_notebook
def test_runs_and_draws_the_committed_number_of_pictures(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    committed = pictures(notebook)
    afresh = f"%reset -f\n__import__('os').chdir({str(tmp_path)!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = NotebookClient(notebook, kernel, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert pictures(notebook) == committed > 0


@each_notebook
def test_is_committed_without_errors_or_warnings(path):
    shown = outputs(nbformat.read(path, as_version=4))
    assert not [o for o in shown if o.output_type == "error" or o.get("name") == "stderr"]
