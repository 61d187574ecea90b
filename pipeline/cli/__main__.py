"""`python -m pipeline.cli`, the same as `nightcast`."""

from pipeline.cli import main

main()
