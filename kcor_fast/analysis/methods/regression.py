"""Row-wise linear algebra for the derivatives of a fit."""

from kcor_kernels.jit import Floats


def least_squares_weights(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The weights that give both coefficients of a regression on two columns, row by row."""
    lean = row_sums(first * second) / row_sums(first**2)
    rest = second - lean * first
    for_second = rest / row_sums(rest**2)
    return first / row_sums(first**2) - lean * for_second, for_second


def row_sums(values: Floats) -> Floats:
    return values.sum(axis=1, keepdims=True)


def sums_from(values: Floats) -> Floats:
    """Each week's sum with all later ones."""
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]
