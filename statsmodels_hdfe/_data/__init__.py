"""The caller's frames, labels and terms, checked and turned into arrays."""
