"""The mark of an output's owner, in each kind of database and in an object store."""

import pytest

from pipeline.config.outputs import Output
from pipeline.errors import UserError
from pipeline.io.delivery import deliver
from pipeline.io.output_marks import Owner, is_inside, read_mark, write_mark
from pipeline.project import Project
from pipeline.serving import ownership
from tests.integrations.test_object_stores import ROWS, bucket, s3  # noqa: F401


def assert_marks_work(output, root):
    assert read_mark(output, "sales", root) == (None, False)
    deliver([ROWS], output, root)
    assert read_mark(output, "sales", root) == (None, True)
    for owner in (Owner("1a", "ann:/srv/shop"), Owner("2b", "bo:/srv/café")):
        write_mark(output, "sales", root, owner)
        assert read_mark(output, "sales", root) == (owner, True)
    assert read_mark(output, "other", root) == (None, False)


def test_a_table_has_an_owner_for_each_dataset(database, tmp_path):
    assert_marks_work(Output(path=database.url, table="forecasts"), tmp_path)


def test_files_in_an_object_store_have_an_owner(bucket, tmp_path):  # noqa: F811
    assert_marks_work(Output(path=f"s3://{bucket}/{{dataset}}/{{origin}}/h{{horizon}}.csv"), tmp_path)


def test_local_files_have_an_owner(tmp_path):
    assert_marks_work(Output(path=f"{tmp_path}/[all]/{{dataset}}-{{origin}}.parquet"), tmp_path)


def test_a_user_who_may_make_no_table_keeps_the_output_and_a_new_registry_is_refused(
    on_sqlite, tmp_path, monkeypatch
):
    def refused(*_):
        raise UserError("permission denied")

    monkeypatch.setattr(ownership, "write_mark", refused)
    output = Output(path=on_sqlite.url, table="forecasts")
    for _ in range(2):
        ownership.require_ownership(Project(tmp_path / "first"), "sales", output)
        deliver([ROWS], output, tmp_path)
    with pytest.raises(ownership.ForeignOutput, match="did not publish"):
        ownership.require_ownership(Project(tmp_path / "second"), "sales", output)


@pytest.mark.parametrize(
    ("path", "table", "expected"),
    [
        ("exports/{dataset}.csv", None, True),
        ("sqlite:///shop.db", "t", True),
        ("../exports/a.csv", None, False),
        ("linked/a.csv", None, False),
        ("~/a.csv", None, False),
        ("file:///srv/a.csv", None, False),
        ("sqlite:////srv/shop.db", "t", False),
        ("duckdb:///md:shop", "t", False),
        ("$DATABASE_URL", "t", False),
        ("s3://bucket/a.csv", None, False),
    ],
)
def test_only_a_relative_path_within_the_folder_is_each_clones_own(path, table, expected, tmp_path):
    (tmp_path / "linked").symlink_to(tmp_path.parent)
    assert is_inside(Output(path=path, table=table), tmp_path) == expected
