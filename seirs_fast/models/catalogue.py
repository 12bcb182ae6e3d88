"""The examples, by name."""

import dataclasses
import functools

from .. import _checks
from . import gao, jiao_cai_li, meng, xu_yang, zhang_chen, zhang_teng
from .records import Example


@functools.cache
def _all() -> dict[str, Example]:
    papers = (zhang_teng, gao, meng, zhang_chen, xu_yang, jiao_cai_li)
    return {found.name: found for paper in papers for found in paper.examples()}


def examples() -> list[str]:
    """The names that `example` takes."""
    return list(_all())


def example(name: str) -> Example:
    """A ready case, with `model`, `history`, `t_end`, `pulse_at_start` and `description`."""
    _checks.known_names("name", "example", [name], _all())
    return dataclasses.replace(_all()[name], history=dict(_all()[name].history))
