"""One file for each covariance type. ``registry`` lists them."""
