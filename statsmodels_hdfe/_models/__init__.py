"""The model classes: statsmodels' face on the record of a problem."""
