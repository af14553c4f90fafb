"""The kernels in NumPy and SciPy. These define what each pass computes.

The rows of a block are sorted into *groups*, the levels of the lead effect. L holds the lead effect's columns, D those
of all other effects, and W the weights. The lead effect is eliminated exactly by

    M = I - L (L'WL)⁻¹ L'W,

which is called *centring*, and leaves the normal equations S = D'WMD for the others (Frisch-Waugh-Lovell).
"""
