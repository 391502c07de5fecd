"""Every Python block of the docs runs, and so does every example of the gallery.

Fits are shortened, so this checks that the calls work, and not the figures that the text quotes.
"""

import re
import runpy
import shutil
from importlib.util import find_spec
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import lrnr_jax as lrnr
from tests.test_layers import LAYER
from tests.waves import small

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
EXAMPLES = sorted((DOCS / "examples").glob("*.py"))
# A block that holds only this includes a file, which is run as an example.
INCLUSION = "--8<--"
# These change what a model is, where other settings change only how well it fits.
KEPT_SETTINGS = ("periodic", "background", "head")
STEPS = 200


def fences(page):
    """The language and the text of each fenced block, indented or not."""
    text = page.read_text(encoding="utf-8")
    found = re.findall(r"^( *)```(\S*)[^\n]*\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL)
    return [(kind, re.sub(f"(?m)^{indent}", "", block)) for indent, kind, block in found]


def blocks(page):
    return [text for kind, text in fences(page) if kind == "python" and INCLUSION not in text]


def skip_without_clawpack(code):
    solves = re.search(r"(from|import) (clawpack|experiments\.problems)", code)
    if solves and not (find_spec("clawpack") and shutil.which("gfortran")):
        pytest.skip("this needs the clawpack extra and gfortran")


def by_name(path):
    return path.name


@pytest.fixture(scope="module")
def given():
    data = lrnr.example("euler1d")[::4]
    return {"data": data, "model": lrnr.fit(data, small(steps=STEPS)).model}


@pytest.fixture
def brief_fits(tmp_path, monkeypatch):
    """Run in an empty folder, with no windows, and with `lrnr.fit` making small models."""
    fit = lrnr.fit

    def briefly(data, config=None, **options):
        kept = {name: getattr(config or lrnr.Config(), name) for name in KEPT_SETTINGS}
        return fit(data, small(steps=STEPS, **kept), **options)

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lrnr, "fit", briefly)


# So brief a fit misses tolerances that the real one keeps, and is rightly warned of that.
lenient = pytest.mark.filterwarnings("default::UserWarning", "default::RuntimeWarning")


@pytest.mark.slow
@lenient
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=by_name)
def test_the_blocks_of_a_page_run_in_order(page, given, brief_fits):
    skip_without_clawpack("".join(blocks(page)))
    names = {"lrnr": lrnr, "np": np, "jax": jax, "jnp": jax.numpy, **given}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.slow
@lenient
@pytest.mark.parametrize("example", EXAMPLES, ids=by_name)
def test_an_example_runs_and_draws_its_pictures(example, brief_fits, monkeypatch):
    skip_without_clawpack(example.read_text(encoding="utf-8"))
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    for picture in re.findall(r'savefig\("(.+?)"', example.read_text(encoding="utf-8")):
        assert Path(picture).stat().st_size


@pytest.mark.parametrize("example", EXAMPLES, ids=by_name)
def test_the_gallery_has_every_example(example):
    assert f"(examples/{example.name})" in (DOCS / "gallery.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_no_python_block_escapes_by_another_name(page):
    assert {kind for kind, _ in fences(page)}.isdisjoint({"py", "py3", "python3", "pycon"})


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    linked = [page.parent / to for to in re.findall(r"\]\((?!http)([\w./-]+)[)#]", text)]
    assert [str(path) for path in linked if not path.exists()] == []
    # A path into the code starts at the root or at the package.
    named = re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", text)
    packages = {path.name for folder in (ROOT, ROOT / "src/lrnr_jax") for path in folder.iterdir()}
    named = [name for name in named if name.split("/")[0] in packages - {"runs", "run", "site"}]
    lost = [n for n in named if not ((ROOT / n).exists() or (ROOT / "src/lrnr_jax" / n).exists())]
    assert lost == []


def test_the_map_of_the_packages_is_the_one_that_is_enforced():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\d+) \| `(\w+)(?:/|\.py)` \|", text, re.MULTILINE)
    assert {package: int(layer) for layer, package in rows} == LAYER
