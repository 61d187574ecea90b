"""Step 4: place the rows on a clock, with one value for each series and step."""
