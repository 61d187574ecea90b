"""What earlier releases stored, turned into today's formats on loading. Nothing else knows of the old formats.

A migration changes no file. It takes one version of a format to the next, so that a new version adds one step.
"""
