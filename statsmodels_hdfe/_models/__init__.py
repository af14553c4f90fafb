"""The statsmodels classes, which hold state and delegate."""
