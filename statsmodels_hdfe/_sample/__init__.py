"""Which rows and columns can be estimated, and how many parameters the effects absorb."""
