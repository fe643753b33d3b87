"""The README, the manual and the notebooks run as written."""

import re

import jax
import nbclient
import nbformat
import pytest

import alvi_jax as alvi

from .conftest import ROOT

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# What a reader has in a new session, in place of the suite's own settings.
JAX_DEFAULTS = {
    "jax_enable_x64": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
}


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """Set globally, since a context would override a page that turns float64 on for itself."""
    monkeypatch.chdir(tmp_path)
    before = {name: getattr(jax.config, name) for name in JAX_DEFAULTS}
    for name, value in JAX_DEFAULTS.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.slow_for("gallery.md")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples(page, new_session):
    namespace = {"__name__": "example"}
    for block in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()


def test_the_citation_has_the_present_version():
    assert f"\nversion: {alvi.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
