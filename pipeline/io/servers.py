"""Web servers and object stores: trying again, telling data from other answers, and errors that quote no secret."""

import codecs
import json
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.config.addresses import redacted, with_secrets
from pipeline.errors import NightcastError, UserError

if TYPE_CHECKING:
    import requests

RETRY_PAUSES = (0.5, 2.0)
LONGEST_PAUSE = 120
TIMEOUT_SECONDS = (10, 60)
CHUNK_BYTES = 2**20
HEAD_BYTES = 4096
_PAGE = re.compile(
    rb"(?is)(?:<\?xml.*?\?>\s*)?(?:<!--|<(?:!doctype\s+html|html|head|body|script|title|meta|h1|div|error)[\s>])"
)
_COMPLAINTS = {"error", "errors", "message", "detail", "fault"}
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}

Result = TypeVar("Result")


class NotReady(OSError):
    """A server gave no data, and may later. The message is safe to show."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


def with_retries(
    attempt: Callable[[], Result], pauses: Sequence[float], aim: str, advice: str = ""
) -> Result:
    """Repeat after each pause, or a longer one that the server asks for. `aim` completes "Could not".

    urllib3's `Retry` ends with the headers, so it does not repeat a download that is cut off or proves to be an
    error page. fsspec takes a 503 for a missing file. And neither serves a database.
    """
    remaining = list(pauses)
    while True:
        try:
            return attempt()
        except NotReady as error:
            cause = str(error)
            wait = error.wait
        except OSError as error:
            cause = type(error).__name__  # a library's message may quote secrets
            wait = 0
        if wait > LONGEST_PAUSE:
            raise NightcastError(
                f"Could not {aim} ({cause}): the server asks to try again in {wait:,.0f} seconds."
            )
        if not remaining:
            raise NightcastError(f"Could not {aim} in {len(pauses) + 1} attempts ({cause}). {advice}".strip())
        time.sleep(max(remaining.pop(0), wait))


def request(url: str) -> "requests.Response":
    """The answer, with its body still to be read.

    Only 200, and a proxy's 203, carry the whole file. 202 means that it is still being made.
    """
    import requests
    import urllib3

    full_url = with_secrets(url)
    try:
        response = requests.get(full_url, stream=True, timeout=TIMEOUT_SECONDS)
    except ValueError:
        raise UserError(f"{redacted(url)} is not a valid URL.") from None
    status = response.status_code
    if status in (200, 203):
        return response
    response.close()
    if 400 <= status < 500 and status not in (408, 425, 429):
        raise UserError(
            f"{redacted(url)} answered HTTP {status} {response.reason}. Check the address and your access to it."
        )
    try:
        wait = urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    except urllib3.exceptions.InvalidHeader:
        wait = 0
    raise NotReady(f"HTTP {status}", wait)


def data_in(response: "requests.Response") -> Iterator[bytes]:
    """The body in chunks, once its start has shown that it may be data."""
    chunks = response.iter_content(CHUNK_BYTES)
    head = b""
    while len(head) < HEAD_BYTES and (chunk := next(chunks, b"")):
        head += chunk
    if excuse := excuse_in(head[:HEAD_BYTES]):
        raise NotReady(f"the server sent {excuse}")
    return chain([head], chunks)


def excuse_in(head: bytes) -> str | None:
    """What a body that starts with these `HEAD_BYTES` is, if it cannot be data."""
    text = head.removeprefix(codecs.BOM_UTF8).strip()
    if _PAGE.match(text):
        return "a web page in place of the data, such as an error, a login or a preview"
    if len(head) >= HEAD_BYTES:
        return None
    if not text:
        return "an empty answer"
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        one_line = re.fullmatch(rb"[^\x00-\x1f]+", text)
        return "one line of text in place of the data" if one_line else None
    if isinstance(content, dict) and any(content[key] for key in content if key.lower() in _COMPLAINTS):
        return "an error message in place of the data"
    return None


@contextmanager
def object_store(address: str) -> Iterator[tuple[Any, str]]:
    """The store and the path in it. A failure of the network passes as an OSError, to be tried again."""
    import fsspec

    shown = redacted(address)
    try:
        store, path = fsspec.core.url_to_fs(with_secrets(address))
        store.invalidate_cache()
        yield store, path
    except ImportError as error:
        if extra := _EXTRAS.get(address.partition("://")[0].rpartition("::")[2]):
            raise UserError(
                f"{shown} needs nightcast's `{extra}` extra. Install it: pip install 'nightcast[{extra}]'"
            ) from None
        raise UserError(f"{shown} needs a package that is not installed: {error}") from None
    except NightcastError:
        raise
    except Exception as error:  # each store's client has exceptions of its own
        if isinstance(error, FileNotFoundError) or _is_refusal(error):
            problem = "does not exist" if isinstance(error, FileNotFoundError) else "refused your access"
            raise UserError(f"{shown} {problem}. Check the address and your credentials.") from None
        if isinstance(error, OSError):
            raise
        if isinstance(error, ValueError):
            raise UserError(f"{shown} is not an address that fsspec knows.") from None
        if "Credential" in type(error).__name__:
            raise UserError(f"{shown} needs credentials, and its client found none.") from None
        raise NightcastError(f"Could not reach {shown} ({type(error).__name__}).") from None


def _is_refusal(error: Exception) -> bool:
    """gcsfs raises a plain OSError for a 403, and an error of its own with a `code` for a 401."""
    forbidden = type(error) is OSError and str(error).startswith("Forbidden")
    return isinstance(error, PermissionError) or forbidden or getattr(error, "code", None) in (401, 403)
