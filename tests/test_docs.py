"""The docs' code runs, and the docs match the tree."""

import ast
import re
import shlex
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import seirs_fast as sf
from seirs_fast import _limits
from seirs_fast.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    """A comment `# prints X` after a line is checked against the output."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "docs"}
    for link in re.findall(r"\]\(([^)#:]+)[^):]*\)", text):
        assert (page.parent / link).exists()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            with warnings.catch_warnings(action="ignore", category=sf.SeirsWarning):
                exec(code, namespace)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif language == "sh":
            for command in re.findall(r"^seirs-fast (.*)", code, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0
        printed = capsys.readouterr().out
        for promised in re.findall(r"# prints (.*)", code):
            assert promised in printed
    pyplot.close("all")


def test_the_models_page_has_every_model_and_parameter():
    sections = re.split(r"^## ", (ROOT / "docs" / "models.md").read_text(), flags=re.MULTILINE)
    for name in sf.models.__all__:
        section = next(section for section in sections if section.startswith(name + "\n"))
        assert f"`{name}({', '.join(getattr(sf.models, name)._declared)})`" in section.replace(
            "\n", " "
        )


def test_the_stated_limits_are_the_real_ones():
    page = (ROOT / "docs" / "numerics.md").read_text()
    for name in (
        "COMPARTMENTS",
        "DELAYS",
        "PULSE_TRAINS",
        "OPERATIONS",
        "BREAKING_POINTS",
        "STEPS",
    ):
        assert f"| {getattr(_limits, name):,} |" in page


def test_no_module_uses_anothers_underscore_names():
    for path in (ROOT / "seirs_fast").glob("*/*.py"):
        text = path.read_text()
        own = set(re.findall(r"(?:def |self\.|^    )(_[a-z]\w*)", text, re.MULTILINE))
        used = {
            node.attr
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        }
        assert used - own <= {"_replace", "_asdict"}, path


def test_imports_point_the_way_that_the_architecture_page_says():
    rows = re.findall(
        r"^\| (\d) \| `(\w+)/` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE
    )
    layers = {name: int(layer) for layer, name in rows}
    package = ROOT / "seirs_fast"
    assert set(layers) == {path.parent.name for path in package.glob("*/__init__.py")}
    for path in package.glob("*/*.py"):
        tree = ast.parse(path.read_text())
        forwarding = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.FunctionDef) and node.name in ("plot", "save")
        ]
        lazy = {id(node) for function in forwarding for node in ast.walk(function)}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and id(node) not in lazy:
                for target in {
                    (node.module or alias.name).partition(".")[0] for alias in node.names
                } & set(layers):
                    assert layers[target] < layers[path.parent.name], f"{path} imports {target}"
