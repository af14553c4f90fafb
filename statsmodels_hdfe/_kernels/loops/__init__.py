"""The loops behind the compiled kernels.

Arguments are named as the attributes in :mod:`..plain`, which states what each pass computes. Indices are cast to
unsigned types throughout, which spares numba's test for negative ones. A loop that both stores and sums is vectorised
or not according to where its arrays lie in memory. So that the bits repeat, no loop that may reorder its sums does
both. numba's cache does not see a change in another file, so clear it after changing a loop that ``products`` calls.
"""

from .effects import diagonals, gather, scatter, schur, schur_many
from .lead import center, center_score, complete_fit, group_sum, match_slopes, match_totals, orthogonalise, spread
from .products import crossed, moments, sparse_moments
from .vectors import blend, combine, dots, exp, gram, link

__all__ = [
    "blend",
    "center",
    "center_score",
    "combine",
    "complete_fit",
    "crossed",
    "diagonals",
    "dots",
    "exp",
    "gather",
    "gram",
    "group_sum",
    "link",
    "match_slopes",
    "match_totals",
    "moments",
    "orthogonalise",
    "scatter",
    "schur",
    "schur_many",
    "sparse_moments",
    "spread",
]
