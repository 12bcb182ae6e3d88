"""The kernel's small linear systems, against LAPACK."""

import numpy as np
import pytest

from seirs_fast.engine.elements import Elements


def dense(matrices):
    """The elements and values for matrices [member, element, row, column]."""
    _, count, size, width = matrices.shape
    rows, columns = np.indices((count * size, width)).reshape(2, -1)
    elements = Elements(count, size, width - size, rows, columns[None])
    return elements, matrices.reshape(len(matrices), -1)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 33])
@pytest.mark.parametrize("reads", [0, 1, 7, 8, 9, 40])
def test_every_shape_agrees_with_lapack(size, reads):
    matrices = np.random.default_rng(size).normal(size=(3, 2, size, size + reads))
    if size > 1:  # so that rows must change places
        matrices[..., range(size), range(size)] = 0
    elements, values = dense(matrices)
    members = np.array([2, 0])
    expected = -np.linalg.solve(matrices[members, ..., :size], matrices[members, ..., size:])
    np.testing.assert_allclose(elements.solve(values, members), expected, rtol=1e-9, atol=1e-11)


def test_entries_add_up_in_each_members_own_columns():
    elements = Elements(1, 1, 1, np.zeros(3, int), np.array([[0, 0, 1], [0, 1, 1]]))
    solved = elements.solve(np.array([[1.0, 3, 8], [1.0, 3, 8]]), np.arange(2))
    assert solved.ravel().tolist() == [-2, -11]


def test_a_singular_element_has_no_solution():
    elements, values = dense(np.array([[[[1.0, 2, 1], [2, 4, 1]]]]))
    assert elements.solve(values, np.arange(1)) is None


def test_an_overflow_stays_in_its_element():
    matrices = np.array([[[[2.0, 1]], [[np.nan, np.inf]], [[4, 1]]]])
    elements, values = dense(matrices)
    np.testing.assert_equal(elements.solve(values, np.arange(1)).ravel(), [-0.5, np.nan, -0.25])


@pytest.mark.parametrize("row", [-1, 1])
def test_an_entry_outside_the_rows_is_refused(row):
    elements = Elements(1, 1, 1, np.array([row]), np.array([[0]]))
    with pytest.raises(ValueError, match="do not fit"):
        elements.solve(np.ones((1, 1)), np.arange(1))
