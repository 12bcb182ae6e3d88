"""Every public name is in the reference, with an example that runs."""

import doctest
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import seirs_fast as sf

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sf, sf.models, sf.densities)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"^::: (.*)", page, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "example"}):
        assert runner.run(test).failed == 0
    pyplot.close("all")
