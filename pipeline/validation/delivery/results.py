"""The check's measures as Great Expectations results, for the Data Docs."""

import pandas as pd

from pipeline.validation import suites
from pipeline.validation.delivery.record import Record


def as_results(record: Record) -> list[suites.Result]:
    """One expectation for each rule, on a profile with a row for each series. It names those that fail."""
    if not record.measures:
        return []
    columns = {rule: pd.Series(numbers, dtype=float) for rule, (numbers, _) in record.measures.items()}
    profile = pd.DataFrame(columns).rename_axis("series").reset_index()
    expectations = {rule: suites.between(rule, None, most) for rule, (_, most) in record.measures.items()}
    form = {"result_format": "SUMMARY", "unexpected_index_column_names": ["series"]}
    return list(suites.run_suite(profile, expectations, form).values())
