"""The results classes: statsmodels' face on the records of a fit and of its inference."""
