"""A user's own suite, and the Data Docs."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import ReadOptions
from pipeline.data.panel_files import save_panel
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json, write_json
from pipeline.io.reading import read_frame
from pipeline.migrations.tables import load_panel
from pipeline.project import Project
from pipeline.stages import plan
from pipeline.stages import validate as stage
from pipeline.validation.own_suite import rows_to_judge, source_frame
from pipeline.validation.suites import gx
from tests.making import make_project, table_of, waves

E = gx.expectations


def shops(second_starts="2024-01-03"):
    """Two shops' rows. The second's 5th has the only negative sale and the only unknown promotion."""
    north = pd.DataFrame({"shop": "north", "day": pd.date_range("2024-01-01", periods=30)})
    south = pd.DataFrame({"shop": "south", "day": pd.date_range(second_starts, periods=28)})
    frame = pd.concat([north, south], ignore_index=True)
    frame = frame.assign(units=np.arange(58.0) + 0.5, price=np.arange(58) % 7 + 1.5, promo=["tv", "web"] * 29)
    frame.loc[34, ["units", "promo"]] = -3.0, "radio"
    return frame


def read(frame):
    return read_frame(frame, ReadOptions(time=["day"], id=["shop"]), inputs=["price", "promo"])


def judge(folder, table, suite, action="stop", inputs=()):
    project = Project(folder)
    if isinstance(suite, list):
        suite = json.dumps(gx.ExpectationSuite(name="mine", expectations=suite).to_json_dict())
    (folder / "suite.json").write_text(suite)
    save_panel(table, project.ingested("a"))
    rules = {"suite": {"path": "suite.json", "action": action}}
    spec = {"split": None, "horizons": [1], "validation": rules, "targets": None, "inputs": list(inputs)}
    write_json(project.spec("a", "rules"), spec)
    stage.run(project, "a")
    return load_panel(project.validated("a")), read_json(project.validation_result("a"))["findings"]


@pytest.mark.parametrize("second_starts", ["2024-01-03", "2026-01-01"])
def test_the_suite_sees_long_data_as_the_source_has_it(second_starts):
    table = read(frame := shops(second_starts))
    rows = source_frame(table, rows_to_judge(table, []))
    pd.testing.assert_frame_equal(rows, frame, check_dtype=False)


def test_masking_blanks_the_cells_that_the_suite_names_and_no_others(tmp_path):
    suite = [
        E.ExpectColumnValuesToBeBetween(column="units", min_value=0),
        E.ExpectColumnMeanToBeBetween(column="price", min_value=100),
        E.ExpectColumnValuesToBeInSet(column="promo", value_set=["tv", "web"], severity="warning"),
    ]
    table, findings = judge(tmp_path, read(shops()), suite, "mask", ["price", "promo"])
    mended = shops().replace(-3.0, np.nan)
    np.testing.assert_array_equal(table.values, read(mended).values)
    assert findings.pop(0)["rule"] == "known"
    assert [finding["action"] for finding in findings] == ["mask", "warn", "warn"]
    assert "fails in 1 of 58 rows (first at south, 2024-01-07 00:00:00: -3)" in findings[0]["message"]
    assert "radio" in findings[2]["message"]


def test_masking_reaches_every_offender_however_many_and_the_result_stays_small(tmp_path):
    frame = waves(3000)
    table, _ = judge(
        tmp_path,
        table_of(frame),
        [E.ExpectColumnValuesToBeBetween(column="b", max_value=50)],
        "mask",
    )
    np.testing.assert_array_equal(table.values.T, frame.assign(b=frame["b"].where(frame["b"] <= 50)))
    project = Project(tmp_path)
    assert project.validation_result("a").stat().st_size < 20_000
    assert sum(file.stat().st_size for file in project.data_docs("a").parent.iterdir()) < 50_000


def test_a_failed_suite_stops_keeps_the_last_rows_and_is_in_the_data_docs(tmp_path):
    suite = [E.ExpectColumnPairValuesAToBeGreaterThanB(column_A="b", column_B="a")]
    judge(tmp_path, table_of(waves()), suite)
    with pytest.raises(NightcastError, match=r"fails in 600 of 600 rows.*rule validation\.suite"):
        judge(tmp_path, table_of(waves().assign(b=0.0)), suite)
    np.testing.assert_array_equal(load_panel(Project(tmp_path).validated("a")).values.T, waves())
    assert "0 of 1 held" in Project(tmp_path).data_docs("a").read_text()


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("{", UserError, "suite.json is not valid JSON"),
        ("[]", UserError, "has no list `expectations`"),
        ('{"expectations": [3]}', UserError, "expectation 1 has no `type`"),
        ('{"expectations": [{"type": "expect_column_to_exists"}]}', UserError, "'expect_column_to_exist'"),
        ('{"expectations": [{"type": "expect_column_to_exist"}]}', UserError, "column field required"),
        (
            '{"expectations": [{"expectation_type": "expect_column_values_to_be_unique", "kwargs": {"column": "z"}}]}',
            NightcastError,
            "the rows have the columns time, a, b, c",
        ),
    ],
)
def test_a_faulty_suite_is_explained(tmp_path, text, error, message):
    with pytest.raises(error, match=message):
        judge(tmp_path, table_of(waves()), text)


def test_the_data_docs_load_nothing_and_show_names_and_values_as_text(tmp_path):
    name, value = '<script>alert("$x")</script>', "<img src=x onerror=alert(1)>"
    frame = shops().replace("radio", value).rename(columns={"promo": name})
    table = read_frame(frame, ReadOptions(time=["day"], id=["shop"]), inputs=[name])
    judge(
        tmp_path, table, [E.ExpectColumnValuesToBeInSet(column=name, value_set=["tv", "web"])], "warn", [name]
    )
    page, tags, texts = Project(tmp_path).data_docs("a").read_text(), set(), set()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = lambda text: texts.add(text.strip())
    parser.feed(page)
    assert {name, value} <= texts
    assert not tags & {"script", "img", "link"} and not re.search("https?://", page)


def test_editing_the_suite_changes_the_spec_of_validate_alone(tmp_path):
    project = make_project(tmp_path, waves(), {"naive": {}}, validation={"suite": "suite.json"})

    def specs(text):
        (tmp_path / "suite.json").write_text(text)
        plan.run(project)
        return {file.name: file.read_text() for file in project.plan.rglob("*.json")}

    before, after = specs("{}"), specs('{"expectations": []}')
    assert [name for name in before if before[name] != after[name]] == ["rules.json"]


def with_parameter(expression, **parameters):
    rule = E.ExpectColumnValuesToBeBetween(column="units", max_value={"$PARAMETER": expression})
    suite = gx.ExpectationSuite(name="mine", expectations=[rule], suite_parameters=parameters)
    return json.dumps(suite.to_json_dict())


@pytest.mark.parametrize(("expression", "above"), [("most", 32), ("most * 2", 8)])
def test_a_suites_parameters_fill_its_expectations(expression, above, tmp_path):
    """The units run from 0.5 to 57.5, and 34.5 is replaced by a negative one."""
    _, findings = judge(tmp_path, read(shops()), with_parameter(expression, most=25), "warn")
    assert f"fails in {above} of 58 rows" in str(findings)


def test_a_parameter_with_no_value_is_named(tmp_path):
    with pytest.raises(UserError, match=r"no value for 'mots'\. Did you mean 'most'"):
        judge(tmp_path, read(shops()), with_parameter("mots", most=25))
