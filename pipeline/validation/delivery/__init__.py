"""Checking a delivery, which is the table as it was read tonight, against what was expected of it.

`check.DeliveryCheck` runs three comparisons: of the dates (`dates`), of each series' history with the last good table
(`history`), and of the new values with the series' past and with the forecast that was issued for them (`values`).
"""
