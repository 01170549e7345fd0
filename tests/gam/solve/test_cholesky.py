"""The inverse of a dense factor, whole and by panels."""

import numpy as np
import pytest
from helpers import close

from lrss._gam.solve import cholesky
from lrss._threads import solving_with


@pytest.mark.parametrize("size", [1, 400, 401, 480, 577])
def test_the_inverse_is_numpys_with_the_same_bits_for_any_threads(size):
    columns = np.random.default_rng(size).normal(size=(size + 50, size))
    matrix, found = columns.T @ columns, []
    for threads in (1, 3):
        with solving_with(threads):
            root = cholesky.factored(matrix.copy(order="F"))
            found.append(cholesky.times_transpose(cholesky.inverted(root)))
    close(found[0], np.linalg.inv(matrix), 1e-10)
    np.testing.assert_array_equal(*found)
    np.testing.assert_array_equal(found[0], found[0].T)
