"""The loops behind the compiled kernels.

Arguments are named as the attributes in :mod:`..plain`, which states what each pass computes. Indices are cast to
unsigned types throughout, which spares numba's test for negative ones. A loop that both stores and sums is vectorised
or not according to where its arrays lie in memory. So that the bits repeat, no loop that may reorder its sums does
both. numba's cache does not see a change in another file, so clear it after changing ``quads`` or ``signatures``.
"""
