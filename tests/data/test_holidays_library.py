from pipeline.clock.holidays import holidays_of


def test_swedens_ordinary_sundays_are_no_holidays():
    """Older releases of the `holidays` package list every one."""
    days = holidays_of("SE", range(2024, 2025))
    assert days["2024-06-06"] == "National Day" and "2024-09-15" not in days.index
