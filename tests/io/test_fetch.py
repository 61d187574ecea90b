import hashlib
import subprocess
import sys

import fsspec
import pytest

from pipeline.config.source import Source
from pipeline.errors import NightcastError, UserError
from pipeline.io import fetch
from pipeline.io.fetch import local_files, source_fingerprint
from tests.io.reading.web import serving

CONTENT = b"a\n1\n2\n"


@pytest.fixture
def web(monkeypatch):
    with serving(monkeypatch) as server:
        server.files["/data.csv"] = CONTENT
        yield server


@pytest.fixture
def mark(tmp_path):
    return lambda path, **keys: source_fingerprint(Source(path=path, **keys), tmp_path, tmp_path / ".cache")


def test_a_fingerprint_follows_the_content_and_not_the_place(mark, tmp_path):
    (tmp_path / "a.csv").write_bytes(CONTENT)
    (tmp_path / "b.csv").write_bytes(CONTENT)
    assert mark("a.csv") == mark(str(tmp_path / "b.csv"))
    (tmp_path / "a.csv").write_bytes(CONTENT + b"3\n")
    assert mark("a.csv") != mark("b.csv")


def test_a_new_file_in_a_folder_is_noticed(mark, tmp_path):
    (tmp_path / "1.csv").write_bytes(CONTENT)
    before = mark("."), mark("*.csv")
    assert mark(".") == before[0]
    (tmp_path / "2.csv").write_bytes(CONTENT)
    assert mark(".") not in before
    assert mark("*.csv") not in before


def test_an_unchanged_file_is_not_hashed_again(mark, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(CONTENT)
    before = mark("a.csv")
    monkeypatch.delattr(fetch, "file_digest")
    assert mark("a.csv") == before


def test_fetching_imports_nothing_heavy():
    code = (
        "import sys, pipeline.io.fetch; print({'numpy', 'pandas', 'requests', 'fsspec'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("path", "message"),
    [("sale.csv", "Did you mean 'sales.csv'"), ("ETTh3", "Did you mean 'ETTh"), ("*.tsv", "No file matches")],
)
def test_a_missing_source_is_the_users_mistake(path, message, mark, tmp_path):
    (tmp_path / "sales.csv").write_bytes(CONTENT)
    with pytest.raises(UserError, match=message):
        mark(path)


def test_a_folder_with_a_catalog_name_is_not_passed_over(mark, tmp_path):
    (tmp_path / "traffic").mkdir()
    with pytest.raises(UserError, match=r"Write \./traffic"):
        mark("traffic")


@pytest.mark.parametrize("tags", [True, False])
def test_a_grown_url_is_noticed(tags, web, mark):
    web.tags = tags
    before = mark(f"{web.url}/data.csv")
    assert mark(f"{web.url}/data.csv") == before
    web.files["/data.csv"] += b"3\n"
    assert mark(f"{web.url}/data.csv") != before


def test_a_download_is_retried_after_an_error_or_a_cut(web, tmp_path):
    web.faults = [503, "cut"]
    assert local_files(Source(path=f"{web.url}/data.csv"), tmp_path, tmp_path)[0].read_bytes() == CONTENT
    assert web.requests == 3


@pytest.mark.parametrize(("status", "exit_code", "requests"), [(503, 1, 3), (404, 2, 1)])
def test_a_failure_says_whose_it_is_and_shows_no_secret(status, exit_code, requests, web, mark, monkeypatch):
    monkeypatch.setenv("HIDDEN", "secret")
    web.faults = [status] * 3
    with pytest.raises(NightcastError, match=f"HTTP {status}") as caught:
        mark(web.url.replace("://", "://ann:$HIDDEN@") + "/data.csv?token=$HIDDEN")
    assert (caught.value.exit_code, web.requests) == (exit_code, requests)
    assert "secret" not in str(caught.value)


def test_a_checksum_spares_downloads_and_catches_other_content(web, mark, tmp_path):
    source = Source(path=f"{web.url}/data.csv", sha256=hashlib.sha256(CONTENT).hexdigest())
    mark(source.path, sha256=source.sha256)
    assert web.requests == 0
    assert local_files(source, tmp_path, tmp_path) == local_files(source, tmp_path, tmp_path)
    assert web.requests == 1
    with pytest.raises(UserError, match=f"sha256: {source.sha256}"):
        local_files(Source(path=source.path, sha256="0" * 64), tmp_path, tmp_path)


def test_the_mirror_comes_first_and_is_checked(web, tmp_path, monkeypatch):
    (tmp_path / "below").mkdir()
    (tmp_path / "below/data.csv").write_bytes(b"other")
    monkeypatch.setenv("NIGHTCAST_MIRROR", str(tmp_path))
    url = f"{web.url}/data.csv?download=1"
    assert local_files(Source(path=url), tmp_path, tmp_path) == [tmp_path / "below/data.csv"]
    with pytest.raises(UserError, match="NIGHTCAST_MIRROR"):
        local_files(Source(path=url, sha256="0" * 64), tmp_path, tmp_path)
    assert web.requests == 0


def test_a_download_past_the_limit_is_refused(web, mark, monkeypatch):
    monkeypatch.setattr(fetch, "MAX_FILE_BYTES", 3)
    with pytest.raises(UserError, match="download limit"):
        mark(f"{web.url}/data.csv")


@pytest.mark.parametrize("ending", ["/1.csv", "", "/*.csv"])
def test_a_grown_object_is_noticed(ending, mark, tmp_path):
    store, folder = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    store.pipe(f"{folder}/1.csv", CONTENT)
    before = mark(folder + ending)
    assert mark(folder + ending) == before
    store.pipe(f"{folder}/1.csv", CONTENT + b"3\n")
    assert mark(folder + ending) != before


@pytest.mark.parametrize(
    ("path", "message"), [("memory://no/a.csv", "does not exist"), ("odd://a", "fsspec")]
)
def test_a_wrong_address_is_the_users_mistake(path, message, mark):
    with pytest.raises(UserError, match=message):
        mark(path)
