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
    """List the ready cases.

    Returns
    -------
    list of str
        The names that `example` takes.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> sf.examples()[:2]
    ['zhang-teng-fig1', 'zhang-teng-fig2']
    """
    return list(_all())


def example(name: str) -> Example:
    """Get a published model with parameters and a history, ready to run.

    Parameters
    ----------
    name : str
        One of `examples`.

    Returns
    -------
    Example
        It has a `model`, a `history`, a `t_end`, a `description`, and the `pulse_at_start` that
        its source uses.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> case.model.theta
    0.2
    >>> solution = sf.simulate(case.model, case.history, t_end=20)
    """
    _checks.known_names("name", "example", [name], _all())
    return dataclasses.replace(_all()[name], history=dict(_all()[name].history))
