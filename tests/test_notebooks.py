import gc
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def name(path):
    return path.stem


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebook_is_stored_with_its_pictures_and_no_error(path):
    notebook = nbformat.read(path, as_version=4)
    kinds = {output.output_type for cell in notebook.cells for output in cell.get("outputs", [])}
    assert pictures(notebook) > 0 and "error" not in kinds


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebook_runs(path, monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    collect = f"--IPKernelApp.exec_lines=__import__('gc').set_threshold{gc.get_threshold()}"
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}, extra_arguments=[collect]
    ).execute()
    assert pictures(notebook) == stored
