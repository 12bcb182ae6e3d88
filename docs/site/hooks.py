"""MkDocs hooks: the README is the home page, and equations become MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_MATH = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = Path(config.config_file_path).with_name("README.md").read_text()
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def _typeset(match: re.Match[str]) -> str:
    # The converter knows align*, but GitHub, which shows the same pages, wants aligned.
    latex = html.unescape(match[3]).replace("{aligned}", "{align*}")
    # Without a mathematical font, a raised prime is too small to see.
    latex = latex.replace("'", "\\text{\N{PRIME}}")
    return match[1] + convert(latex, display="block" if match[2] == "div" else "inline") + match[4]


def on_page_content(content: str, **_: object) -> str:
    # A docstring introduces a block of text with two colons.
    return _MATH.sub(_typeset, content).replace("::</p>", ":</p>")
