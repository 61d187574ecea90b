"""Step 3: read the cells as numbers, times, words or blanks."""
