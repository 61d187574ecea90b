"""Telling a person, through a Prefect notification block."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect import get_run_logger
from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block

from pipeline.errors import UserError, printable


@contextmanager
def notifying(slug: str | None, subject: str) -> Iterator[list[str]]:
    """Yield a list for lines of news. They go out as one message, with any exception that ends the block."""
    block = _load(slug) if slug else None
    news: list[str] = []
    try:
        yield news
    except Exception as error:
        news.append(f"failed: {error}")
        raise
    finally:
        if block and news:
            try:
                block.notify(printable("\n".join(news)), subject)  # type: ignore[unused-coroutine]
            except Exception as error:
                get_run_logger().error("The block %s did not send its message: %s", slug, error)


def _load(slug: str) -> NotificationBlock:
    try:
        block = Block.load(slug)
    except ValueError:
        block = None
    if not isinstance(block, NotificationBlock):
        raise UserError(
            f"Prefect has no notification block {slug!r}. Give its type and name as `prefect block ls` "
            "shows them, such as slack-webhook/alerts."
        )
    return block
