"""Every public name is in the reference, with an example that runs."""

import doctest
import inspect
import pydoc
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


def with_methods(name):
    yield PUBLIC[name]
    if inspect.isclass(PUBLIC[name]) and ".models." not in name:
        for key in vars(PUBLIC[name]):
            if not key.startswith("_") and callable(method := getattr(PUBLIC[name], key)):
                yield method


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_described_with_an_example(name):
    made_by_users = (sf.Pulse, sf.densities.Exponential, sf.densities.Gamma)
    for item in with_methods(name):
        text = inspect.getdoc(item)
        assert "Examples\n--------\n>>> " in text, item
        if inspect.isroutine(item) or item in made_by_users or ".models." in name:
            signature = inspect.signature(item)
            for argument in signature.parameters.keys() - {"self"}:
                assert re.search(rf"^(\w+, |\*\*)*{argument}(,| :|$)", text, re.MULTILINE), item
            if inspect.isroutine(item) and signature.return_annotation is not None:
                assert "Returns\n-------" in text, item


def test_help_and_signature_show_a_models_parameters():
    class Variant(sf.models.GaoSEIR2008):
        swing: float = sf.parameter("seasonal swing", low=0, high=1, default=0.1)
        groups: int

    assert str(inspect.signature(Variant)).endswith(
        "tau: float, swing: float = 0.1, *, groups: int)"
    )
    text = pydoc.plain(pydoc.render_doc(Variant))
    assert "Variant(mu: float, beta: float" in text
    assert "Seasonal swing; between 0 and 1." in text
