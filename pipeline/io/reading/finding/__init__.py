"""Step 1: find the table in a file, an archive or a frame, and give its cells as a `Sheet`."""
