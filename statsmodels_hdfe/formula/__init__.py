"""Models from formulas. The functions are in :mod:`statsmodels_hdfe.formula.api`."""
