"""Likelihoods with one term for each group, which are not of linear form."""
