"""Step 2: find where the time and the series' names are: in columns, or along the header."""
