"""Reading, regularising, validating and preparing data. Submodules load on demand."""
