"""Checking a delivery, which is the panel as it was read tonight, against what was expected of it.

`check.DeliveryCheck` runs three comparisons: of the dates (`dates`), of each series' history with the last good panel
(`history`), and of the values with what the judge expected of them (`values`).
Each takes tonight's panel (`now`), the last good one (`before`) and what was `Expected`. It gives the panel with the
cells hidden that it does not believe, and writes its notices to a `Record`. In both panels `is_target` is set.
"""
