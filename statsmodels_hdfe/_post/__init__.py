"""After the fit: effects, prediction, marginal effects, tables and plots."""
