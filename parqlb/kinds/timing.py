"""The seconds that the building blocks of a calculation take on one core.

They foresee the length of a run, and keep the trials of a check within their share of it. The
figures were measured on one core of an AMD EPYC of 2024, and rounded up for slower ones.
"""

from parqlb.operators.stencil import DOUBLE, SINGLE

# One product with H, for each site: by the compiled kernel, and by scipy's sparse matrices. Below
# some hundred sites, the call that starts a product takes longer than the product does.
_KERNEL_SITE, _SPARSE_SITE = 6e-9, 1.2e-7
_KERNEL_CALL, _SPARSE_CALL = 1e-6, 2e-5
_IN_SINGLE = 0.6  # of the kernel's time for a site; the ends of the rows keep it above a half
# Evaluating the fields and building the operator of one sector: once, and for each site.
_TABLES, _TABLES_SITE, _MATRIX, _MATRIX_SITE = 3e-3, 1e-6, 1.5e-2, 1e-5
_DENSE_ROW_CUBED = 8e-10  # LAPACK's eigenvalues and vectors of a complex Hermitian matrix
_FLOP = 4e-11  # in a product of large matrices


def seconds_of_products(
    sites: float, products: float, is_sparse: bool, precision: str = DOUBLE
) -> float:
    """Return the time of so many products with H."""
    call, site = (_SPARSE_CALL, _SPARSE_SITE) if is_sparse else (_KERNEL_CALL, _KERNEL_SITE)
    if precision == SINGLE and not is_sparse:
        site *= _IN_SINGLE
    return products * (call + site * sites)


def seconds_of_operator(sites: float, is_sparse: bool) -> float:
    """Return the time that it takes to set up the operator of one sector."""
    return _MATRIX + sites * _MATRIX_SITE if is_sparse else _TABLES + sites * _TABLES_SITE


def seconds_of_diagonalising(rows: float) -> float:
    """Return the time in which LAPACK finds all eigenstates of a matrix."""
    return _DENSE_ROW_CUBED * rows**3


def seconds_of_flops(flops: float) -> float:
    """Return the time of so many operations in products of dense matrices."""
    return _FLOP * flops
