"""From a model's variables to the frozen record of its fit."""
