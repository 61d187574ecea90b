"""Object stores through fsspec, with errors that say what to do and quote no secret."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pipeline.config.addresses import redacted, with_password
from pipeline.errors import NightcastError, UserError

_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}


@contextmanager
def opened(address: str) -> Iterator[tuple[Any, str]]:
    """The store and the path in it. A failure of the network passes as an OSError, to be tried again."""
    import fsspec

    shown = redacted(address)
    try:
        store, path = fsspec.core.url_to_fs(with_password(address))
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
