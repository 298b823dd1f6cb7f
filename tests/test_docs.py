import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from pages import with_fresh_output

import meanfield
import systems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page_has_working_examples_and_links(page):
    text = page.read_text(encoding="utf-8")
    assert with_fresh_output(page) == text
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("package", [meanfield, systems], ids=lambda package: package.__name__)
def test_docstring_examples(package):
    names = [m.name for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    results = [doctest.testmod(importlib.import_module(n)) for n in names if "__main__" not in n]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_every_public_function_has_an_example():
    """The check on the newest jax relies on them."""
    functions = [
        f for name in meanfield.__all__ if inspect.isfunction(f := getattr(meanfield, name))
    ]
    assert [f for f in functions if ">>> " not in f.__doc__] == [meanfield.rate]


def test_the_engine_knows_no_system_and_systems_use_public_names():
    for path in (ROOT / "meanfield").rglob("*.py"):
        assert not re.search(r"^\s*(from|import) systems", path.read_text("utf-8"), re.M), path
    for path in (ROOT / "systems").rglob("*.py"):
        assert not re.search(r"\b(mf|meanfield)(\.laws)?\._", path.read_text("utf-8")), path


@pytest.mark.parametrize(
    ("module", "page"), [(meanfield, "api"), (systems, "api"), (meanfield.laws, "laws")]
)
def test_the_reference_has_every_public_name(module, page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}[`(]", text)] == []
