"""Each page's `python` blocks run, in order. Those marked `py` need files, or are slow."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from tests.waves import small

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def given():
    data = lrnr.example("euler1d")[::4]
    return {"data": data, "model": lrnr.fit(data, small(steps=200)).model}


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, given, tmp_path, monkeypatch):
    fit = lrnr.fit

    def briefly(data, config=None, **options):
        return fit(data, small(steps=200), **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lrnr, "fit", briefly, raising=False)
    names = {"lrnr": lrnr, "np": np, "jax": jax, "jnp": jax.numpy, **given}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    linked = [page.parent / to for to in re.findall(r"\]\((?!http)([\w./-]+)[)#]", text)]
    named = [ROOT / name for name in re.findall(r"`(tests/[\w/]+\.py)`", text)]
    assert [str(path) for path in linked + named if not path.exists()] == []
