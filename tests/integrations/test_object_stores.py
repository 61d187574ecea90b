"""S3, against moto on loopback."""

import io
import sys
import uuid

import fsspec
import pandas as pd
import pytest

from pipeline.config.outputs import Output
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.io.delivery import deliver, labelled
from pipeline.io.fetch import local_files
from pipeline.io.reading import read_source
from tests.seeing import cells_of

ROWS = labelled(
    pd.DataFrame({"unique_id": "a", "ds": [5, 6], "forecast": [1.5, 2.5], "version": 3}), "sales", 2, 5
)


@pytest.fixture(scope="module")
def s3():
    """A client. Keys and an endpoint are given, so that nothing looks for them elsewhere."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "NIGHTCAST_MIRROR"):
            patch.delenv(name, raising=False)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        yield boto3.session.Session().client("s3")
        fsspec.get_filesystem_class("s3").clear_instance_cache()
    server.stop()


@pytest.fixture
def bucket(s3):
    s3.create_bucket(Bucket=(name := uuid.uuid4().hex))
    return name


def test_a_prefix_that_grows_is_read(s3, bucket, tmp_path):
    def values():
        return cells_of(read_source(Source(path=f"s3://{bucket}/days"), tmp_path, tmp_path))[:, 0].tolist()

    s3.put_object(Bucket=bucket, Key="days/1.csv", Body=b"day,v\n2024-01-01,1\n2024-01-02,5\n2024-01-03,2\n")
    assert values() == [1, 5, 2]
    s3.put_object(Bucket=bucket, Key="days/2.csv", Body=b"day,v\n2024-01-04,7\n")
    assert values() == [1, 5, 2, 7]


def test_a_partitioned_prefix_has_its_keys_as_columns(s3, bucket, tmp_path):
    for site, level in (("north", 10), ("a%20b", 20)):
        for day in (1, 2, 3):
            rows = pd.DataFrame({"load": [level + day]}).to_parquet(index=False)
            s3.put_object(
                Bucket=bucket, Key=f"lake/site={site}/date=2024-01-0{day}/part-0.parquet", Body=rows
            )
    for path in ("lake", "lake/*/*/*.parquet"):
        panel = read_source(Source(path=f"s3://{bucket}/{path}"), tmp_path, tmp_path)
        assert (panel.names, panel.clock.frequency) == (["a b", "north"], "D")
        assert cells_of(panel).T.tolist() == [[21, 22, 23], [11, 12, 13]]


def test_a_damaged_copy_of_an_object_is_replaced(s3, bucket, tmp_path):
    s3.put_object(Bucket=bucket, Key="a.csv", Body=b"v\n1\n2\n")
    source = Source(path=f"s3://{bucket}/a.csv")
    local_files(source, tmp_path, tmp_path)[0].write_bytes(b"v\n1\n")
    assert local_files(source, tmp_path, tmp_path)[0].read_bytes() == b"v\n1\n2\n"


def test_a_forecast_is_written(s3, bucket, tmp_path):
    deliver([ROWS], Output(path=f"s3://{bucket}/{{dataset}}/{{origin}}.parquet"), tmp_path)
    content = s3.get_object(Bucket=bucket, Key="sales/5.parquet")["Body"].read()
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(content)), ROWS)


def test_a_missing_bucket_is_named_and_not_made(s3, tmp_path):
    with pytest.raises(UserError, match=r"s3://no-such-bucket/a\.csv does not exist"):
        deliver([ROWS], Output(path="s3://no-such-bucket/a.csv"), tmp_path)
    assert "no-such-bucket" not in [one["Name"] for one in s3.list_buckets()["Buckets"]]


@pytest.mark.parametrize(("scheme", "package", "extra"), [("s3", "s3fs", "s3"), ("gs", "gcsfs", "gcs")])
def test_a_missing_package_names_the_extra(scheme, package, extra, tmp_path, monkeypatch):
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda address: __import__(package))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UserError, match=rf"nightcast\[{extra}\]"):
        local_files(Source(path=f"{scheme}://bucket/a.csv"), tmp_path, tmp_path)
    with pytest.raises(UserError, match=rf"nightcast\[{extra}\]"):
        deliver([ROWS], Output(path=f"{scheme}://bucket/a.csv"), tmp_path)


class HttpError(Exception):
    code = 401


@pytest.mark.parametrize(
    "refusal", [OSError("Forbidden: b/sales/o\nNo access."), HttpError("Anonymous caller")]
)
def test_a_refusal_as_gcsfs_words_it_is_blamed_on_the_credentials_and_not_tried_again(
    refusal, tmp_path, monkeypatch
):
    def refuse(*arguments, **options):
        attempts.append(arguments)
        raise refusal

    attempts = []
    for method in ("info", "pipe_file"):
        monkeypatch.setattr(fsspec.get_filesystem_class("memory"), method, refuse)
    with pytest.raises(UserError, match="refused your access"):
        deliver([ROWS], Output(path="memory://sales/forecast.csv"), tmp_path)
    assert len(attempts) == 1
    with pytest.raises(UserError, match="refused your access"):
        local_files(Source(path="memory://sales/units.csv"), tmp_path, tmp_path)
