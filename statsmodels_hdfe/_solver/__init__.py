"""Weighted least squares on regressors and effects, and the Newton loop. Arrays only."""
