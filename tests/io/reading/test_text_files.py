import csv
import re

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import UserError
from pipeline.io.reading.finding import delimited
from tests.seeing import cells_of, notes_of, times_of


def inserted(text, position, line):
    lines = text.splitlines()
    lines.insert(position, line)
    return "\n".join(lines) + "\n"


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "plain": lambda f: f.to_csv(),
    "tabs": lambda f: f.to_csv(sep="\t"),
    "pipes": lambda f: f.to_csv(sep="|"),
    "semicolons": lambda f: f.to_csv(sep=";"),
    "spaces with quoted times": lambda f: f.to_csv(sep=" "),
    "aligned spaces": lambda f: f.reset_index().to_string(index=False),
    "spaces after commas": lambda f: f.to_csv().replace(",", ", "),
    "all quoted": lambda f: f.to_csv(quoting=csv.QUOTE_ALL),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda f: f.to_csv(decimal=","),
    "thousands points": lambda f: f.map(german).to_csv(sep=";"),
    "thousands commas": lambda f: f.map("{:,.2f}".format).to_csv(),
    "thousands spaces": lambda f: f.map(lambda x: german(x).replace(".", "\u202f")).to_csv(sep=";"),
    "currency": lambda f: f.map("${:,.2f}".format).to_csv(),
    "byte-order mark": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: f.to_csv().encode("utf-16-be"),
    "windows lines": lambda f: f.to_csv(lineterminator="\r\n"),
    "old mac lines": lambda f: f.to_csv(lineterminator="\r"),
    "doubled lines": lambda f: f.to_csv(lineterminator="\r\r\n"),
    "separator line": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "title": lambda f: "Plant report, January\n\n" + f.to_csv(),
    "details": lambda f: "Station,7\nExported,2024-02-01\n2024-02-01,by,Ann\n" + f.to_csv(),
    "details as a table": lambda f: "lat,lon,height\n52.5,13.4,38\n\n" + f.to_csv(),
    "aligned under a sentence": lambda f: (
        "These are the hourly readings of our plant in the north\n" + f.reset_index().to_string(index=False)
    ),
    "a quoted name too many": lambda f: f.to_csv(quoting=csv.QUOTE_ALL).replace('"load"', '"load","zone|NL"'),
    "words beside semicolons": lambda f: f.assign(**dict.fromkeys("abcdef", "ok")).to_csv(sep=";"),
    "dates with spaces": lambda f: f.to_csv(date_format="%d %m %Y %H:%M"),
    "periods": lambda f: f.set_axis([f"{time} to {time + pd.Timedelta('1h')}" for time in f.index]).to_csv(),
    "ISO intervals": lambda f: f.set_axis([f"{time:%FT%R}/{time:%FT%H:59}" for time in f.index]).to_csv(),
    "units in cells": lambda f: f.map("{} kW".format).to_csv(),
    "spaces and decimal commas": lambda f: f.to_csv(sep=" ", decimal=","),
    "long preamble": lambda f: "# a remark; with, marks\n" * 150 + f.to_csv(),
    "commented header": lambda f: "# " + f.to_csv(),
    "units": lambda f: inserted(f.to_csv(), 1, "UTC,°C,kW"),
    "units in words": lambda f: inserted(f.to_csv(), 1, "local,celsius,kilowatt"),
    "group names": lambda f: ",Readings,\n" + f.to_csv(),
    "empty rows": lambda f: inserted(inserted(f.to_csv(), 9, ",,"), 30, "") + ",,\n\n",
    "empty columns": lambda f: re.sub("(?m)^(.+)$", r",\1,,", f.to_csv()),
    "repeated header": lambda f: f[:20].to_csv() + f[20:].to_csv(),
    "totals": lambda f: f.to_csv() + "Total,1.5,2.5\nAverage,1,2\n\nSource: our meters\n",
    "unlabelled totals": lambda f: f.to_csv() + ",1.5,2.5\n",
    "row numbers": lambda f: f.reset_index().to_csv(),
    "row numbers from R": lambda f: f.reset_index().to_csv()[1:],
    "unnamed time": lambda f: f.rename_axis(None).to_csv(),
    "time last": lambda f: f.reset_index()[["temp", "load", "time"]].to_csv(index=False),
    "newest first": lambda f: f[::-1].to_csv(),
    "shuffled": lambda f: f.sample(frac=1, random_state=0).to_csv(),
    "text column": lambda f: f.assign(remark=["ok", "see\nlog, p. 2"] * 60).to_csv(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_saved_in_another_way_gives_the_same_data(way, frame, read, holds):
    table = read(SAVED[way](frame))
    holds(table, frame)
    assert table.clock.frequency == "h"


def test_a_clean_file_has_no_notes(frame, read):
    assert notes_of(read(frame.to_csv())) == []


@pytest.mark.parametrize(
    ("way", "note"),
    [
        ("text column", "set aside: remark"),
        ("title", "above the data"),
        ("totals", "below the data"),
        ("newest first", "newest first"),
        ("decimal commas", "decimal comma"),
    ],
)
def test_what_was_assumed_is_noted(way, note, frame, read):
    assert note in " ".join(notes_of(read(SAVED[way](frame))))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["Größe °C", "ÄÖÜ", "€", "µg/m³", "São Paulo"])
def test_names_in_unicode_or_the_western_code_page_are_recovered(encoding, name, frame, read):
    assert read(frame.rename(columns={"temp": name}).to_csv().encode(encoding)).names[0] == name


def test_the_encoding_option_overrides_the_guess(frame, read):
    content = frame.rename(columns={"temp": "Łódź"}).to_csv().encode("cp1250")
    assert read(content, encoding="cp1250").names[0] == "Łódź"


def test_a_file_with_no_header_keeps_its_first_row(frame, read, holds):
    holds(read(frame.to_csv(header=False)), frame, names=False)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("columns", [["temp"], ["temp", "load"]])
def test_with_no_time_missing_rows_keep_their_place(header, columns, frame, read, holds):
    frame = frame.reset_index(drop=True)[columns]
    frame.iloc[[0, 50] if header else [50]] = np.nan
    holds(read(frame.to_csv(index=False, header=header)), frame, names=header)


def test_with_no_time_blank_lines_and_totals_are_no_steps(frame, read, holds):
    frame = frame.reset_index(drop=True)
    totals = ",".join(f"{total:.2f}" for total in frame.sum())
    holds(read(inserted(frame.to_csv(index=False), 7, "") + totals), frame)


@pytest.mark.parametrize("names", [["773869", "767541"], ["0", "1"]])
def test_numbers_as_column_names_are_not_data(names, frame, read, holds):
    frame = frame.reset_index(drop=True).set_axis(names, axis=1)
    holds(read(frame.to_csv(index=False)), frame)


def test_a_first_row_of_whole_numbers_like_the_rest_is_data(read):
    assert cells_of(read("1,2,3\n4,5,6\n7,8,9\n3,1,2\n")).shape == (4, 3)


def test_the_header_option_names_the_line(frame, read):
    assert read(inserted(frame.to_csv(), 1, "when,a,b"), header=2).names == ["a", "b"]


def test_a_header_of_two_rows_is_joined(frame, read):
    wide = pd.concat({"north": frame, "south": frame}, axis=1)
    assert read(wide.to_csv()).names == ["north/temp", "north/load", "south/temp", "south/load"]


def test_one_column_of_decimal_commas_is_not_two_columns(read):
    assert cells_of(read("value\n1,5\n2,25\n3,5\n4,75\n"))[:, 0].tolist() == [1.5, 2.25, 3.5, 4.75]


def test_single_spaces_keep_an_empty_field_in_place(frame, read, holds):
    frame.iloc[5, 0] = np.nan
    holds(read(frame.to_csv(sep=" ")), frame)


def test_thousands_points_are_known_by_another_column(read):
    assert cells_of(read("a;b\n1.115;2,5\n980;3\n2.004;1\n"))[:, 0].tolist() == [1115, 980, 2004]


@pytest.mark.parametrize("mark", [".", ","])
def test_a_mark_that_may_be_either_needs_the_option(mark, read):
    text = "a;b\n1.115;2.500\n3.250;4.125\n".replace(".", mark)
    with pytest.raises(UserError, match=r"line 2.*--decimal"):
        read(text)
    assert cells_of(read(text, decimal=mark))[0, 0] == 1.115
    assert cells_of(read(text, decimal=",."[mark == ","]))[0, 0] == 1115


def test_words_for_missing_are_missing_and_infinity_stays(read):
    table = read("a,b\n1,NA\n-,2\n#DIV/0!,inf\noff,4\n5,(6)\n", missing_value="off")
    np.testing.assert_array_equal(
        cells_of(table).T, [[1, np.nan, np.nan, np.nan, 5], [np.nan, 2, np.inf, 4, -6]]
    )


def test_columns_are_kept_in_the_order_asked(frame, read, holds):
    holds(read(frame.to_csv(), columns="LOAD,temp"), frame[["load", "temp"]])
    with pytest.raises(UserError, match="Did you mean 'temp'"):
        read(frame.to_csv(), columns="tempp")


def test_a_line_that_ends_early_lacks_its_last_values(frame, read):
    table = read(frame.to_csv() + "2024-01-15 00:00:00,7")
    np.testing.assert_array_equal(cells_of(table)[-1], [7, np.nan])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-01-15 00:00:00,about 3,4", r"line 42: 'about 3' in column 'temp'.*--missing-value"),
        ("2024-01-15 00:00:00,3,5,4", "line 42 has 4 fields"),
        ("2024-13-45 00:00:00,3,4", "line 42: '2024-13-45 00:00:00' is not a valid time"),
        (",3,4", "line 42: the time is empty"),
        ('2024-01-15 00:00:00,3,"4', "line 42: a quote is opened"),
        ('2024-01-15 00:00:00,"3,5",4', "line 42.*decimal mark"),
    ],
)
def test_a_faulty_line_is_named(line, message, frame, read):
    with pytest.raises(UserError, match=message):
        read(inserted(inserted(frame.to_csv(), 10, ""), 41, line))


def test_a_mistyped_first_time_is_not_taken_for_the_header(frame, read):
    with pytest.raises(UserError, match="line 2"):
        read(inserted(frame.to_csv(), 1, "2024-01-99 00:00:00,3,4"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,temp\n", "no rows of numbers"),
        ("<!DOCTYPE html><p>Sign in</p>", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not (utf-8 )?text"),
        ("time,temp\n2024-01-01,1,5\n2024-01-02,2,5\n", "2 column name"),
        ("time,state\n2024-01-01,on\n2024-01-02,off\n", "no column of numbers"),
        ("time,temp\n2024-01-01,1\n", "only one time"),
    ],
)
def test_a_file_that_is_no_table_says_why(content, message, read):
    with pytest.raises(UserError, match=message):
        read(content)


@pytest.mark.parametrize(
    "top", ["Exported at,2024-02-01\nwhen,kWh", "Time zone,Berlin\nwhen,kWh_in", "Report,Plant 4\ndate,kWh"]
)
def test_details_as_wide_as_the_table_are_not_its_header(top, frame, read):
    assert read(f"{top}\n{frame['load'].to_csv(header=False)}").names == [top.split(",")[-1]]


def test_points_among_whole_numbers_may_be_thousands(read):
    with pytest.raises(UserError, match="--decimal"):
        read("a\tb\n980\t1\n1.019\t2\n1.200\t3\n")


def test_padding_spaces_are_not_empty_fields(read):
    table = read("#YY  MM DD v\n2024 01 13  1.5\n2024 01 14  2.5\n2024 01 15  3.5\n")
    assert (table.names, times_of(table)[0]) == (["v"], pd.Timestamp("2024-01-13"))


def test_text_that_is_not_all_utf8_is_never_read_in_silence(frame, read):
    content = frame.assign(place="Zürich").to_csv().encode() + b"2024-01-15 00:00:00,1,2,Z\xfcrich\n"
    try:
        said = " ".join(notes_of(read(content)))
    except UserError as error:
        said = str(error)
    assert "--encoding" in said


@pytest.fixture
def wide(frame):
    return pd.concat([(frame + i).add_suffix(f" {i}") for i in range(10)], axis=1)


@pytest.mark.parametrize("chosen", [slice(None), slice(9, 14), slice(None, None, -1), slice(9, None, 2)])
def test_any_choice_of_a_wide_files_columns_keeps_their_values(chosen, wide, read, holds, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2000)
    wide.iloc[[0, 50, -1], [3, 11, -1]] = np.nan
    holds(read(wide.to_csv(), columns=list(wide.columns[chosen])), wide.iloc[:, chosen])


def test_a_wide_file_keeps_its_values_when_rows_are_dropped_and_sorted(wide, read, holds):
    totals = "Total," + ",".join(map(str, wide.sum())) + "\n"
    holds(read(wide[::-1].to_csv() + totals), wide)


@pytest.mark.parametrize("missing", ["", "NA"])
def test_a_wide_file_of_many_blocks_is_read_like_a_narrow_one(missing, frame, read, holds, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2000)
    wide = pd.concat([(frame + i).add_suffix(f" {i}") for i in range(25)], axis=1)
    wide.iloc[100, 30] = wide.iloc[90, -1] = np.nan
    text = inserted(wide.to_csv(na_rep=missing), 70, "").replace(",\n", "\n")
    holds(read(text), wide)
    with pytest.raises(UserError, match="line 112 has 52 fields"):
        read(inserted(text, 111, "2024-01-15 00:00:00" + ",1" * 51))


def test_a_wide_file_may_have_line_breaks_in_its_cells(wide, read, holds, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2000)
    remarks = wide.copy()
    remarks.insert(0, "remark", "see\nthe log")
    holds(read(remarks.to_csv()), wide)
