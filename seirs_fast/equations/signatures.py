"""Show a model's parameters to `help` and `inspect.signature`."""

import inspect
from collections.abc import Mapping

from .parameters import REQUIRED, Parameter

_TYPES = {"float": float, "int": int, "bool": bool}
_EXAMPLES = "\n\nExamples\n--------"


def signature_of(declared: Mapping[str, Parameter]) -> inspect.Signature:
    entries: list[inspect.Parameter] = []
    empty, follows_a_default, by_name = inspect.Parameter.empty, False, False
    for name, spec in declared.items():
        is_required = spec.default is REQUIRED
        # A signature has no other way to show a required parameter after an optional one.
        by_name |= is_required and follows_a_default
        follows_a_default |= not is_required
        entries.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY
                if by_name
                else inspect.Parameter.POSITIONAL_OR_KEYWORD,
                default=empty if is_required else spec.default,
                annotation=_TYPES.get(spec.kind, empty),
            )
        )
    return inspect.Signature(entries)


def with_parameters(doc: str | None, declared: Mapping[str, Parameter]) -> str | None:
    """A class's docstring with a NumPy-style section for its parameters, if it has none."""
    text = inspect.cleandoc(doc or "A model.")
    if not declared or "\nParameters\n" in text:
        return doc
    lines = ["", "", "Parameters", "----------"]
    for name, spec in declared.items():
        kind = "object" if spec.kind == "other" else spec.kind
        lines.append(f"{name} : {kind}" + ", optional" * (spec.default is not REQUIRED))
        lines.append(f"    {spec.meaning[:1].upper()}{spec.meaning[1:]}.")
    before, heading, after = text.partition(_EXAMPLES)
    return before + "\n".join(lines) + heading + after
