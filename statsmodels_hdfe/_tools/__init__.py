"""Steps of a fit as functions of their own."""
