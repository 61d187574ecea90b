"""From a bundle and the latest rows to the rows of a forecast."""
