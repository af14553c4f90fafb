"""Covariances and numerical scores."""
