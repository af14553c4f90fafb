"""The kernels in numba. Each computes what its namesake in :mod:`..plain` does, by the loops in :mod:`..loops`."""
