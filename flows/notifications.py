"""Telling a person, through a Prefect notification block."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate

from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block

from pipeline.errors import NightcastError, UserError, count, printable
from pipeline.files import fingerprint, read_json, write_json
from pipeline.notices import Notice
from pipeline.project import Project

SUBJECT = "nightcast needs attention"
RETRY_SECONDS = [5.0, 30.0]
MOST_CHARACTERS = {
    "discord-webhook": 2000,
    "mattermost-webhook": 4000,
    "ms-teams-webhook": 1000,
    "opsgenie-webhook": 15_000,
    "pager-duty-webhook": 1024,
    "twilio-sms": 1600,
}
"""What a service takes in one message, by its type of block. Apprise sends a longer one as it is, to be refused."""
_MOST_ELSEWHERE = 30_000
# Under a day, so that a daily run that starts a little early still reminds.
_REMIND_SECONDS = 20 * 3600


class AlertsSent:
    """When a block was last told of each alert, so that hourly runs repeat a standing one only once a day."""

    def __init__(self, project: Project, slug: str | None) -> None:
        self.file = project.scratch / "alerts-sent.json"
        self.slug = slug
        self.times: dict[str, float] = {}
        with suppress(OSError, NightcastError):
            oldest = time.time() - _REMIND_SECONDS
            self.times = {key: sent for key, sent in read_json(self.file).items() if sent > oldest}

    def has(self, dataset: str, alert: Notice) -> bool:
        return self._key(dataset, alert) in self.times

    def add(self, dataset: str, alert: Notice) -> None:
        self.times[self._key(dataset, alert)] = time.time()

    def save(self) -> None:
        """Once the message has gone out."""
        if self.slug:
            with suppress(OSError):
                write_json(self.file, self.times)

    def _key(self, dataset: str, alert: Notice) -> str:
        """Without the text's figures, which change by the hour."""
        return fingerprint(
            self.slug, dataset, alert.kind, re.sub(r"\b\d[\d,.]*", "", alert.text), alert.series
        )


@contextmanager
def notifying(slug: str | None) -> Iterator[list[str]]:
    """Yield a list for lines of news. They go out as one message, led by any exception that ends the block.

    A message that cannot be sent fails the run, whose state is then the only way left to tell anyone.
    """
    block = _load(slug) if slug else None
    news: list[str] = []
    try:
        yield news
    except Exception as error:
        try:
            _send(block, slug, [f"failed: {error}", *news])
        except NightcastError as unsent:
            raise NightcastError(f"{error}\nnotify: {unsent}") from error
        raise
    _send(block, slug, news)


def notify(slug: str | None, lines: list[str]) -> None:
    if slug:
        _send(_load(slug), slug, lines)


def _send(block: NotificationBlock | None, slug: str | None, lines: list[str]) -> None:
    if block is None or not lines:
        return
    text = printable("\n".join(lines))
    limit = MOST_CHARACTERS.get(block.get_block_type_slug(), _MOST_ELSEWHERE)
    message = _fitted(text, limit - len(f"# {SUBJECT}\r\n"))  # some services get the subject as a first line
    for pause in [0.0, *RETRY_SECONDS]:
        time.sleep(pause)
        try:
            # Without this, a block built on Apprise only logs a failure.
            with block.raise_on_failure():
                block.notify(message, SUBJECT)  # type: ignore[unused-coroutine]
            return
        except Exception as error:
            reason = " ".join(str(getattr(error, "log", error)).split()) or type(error).__name__
    # A webhook's address is its password.
    reason = re.sub(r"\w+://[^\s'\"]+", "(address hidden)", reason)
    raise NightcastError(f"the block {slug} did not send its message ({printable(reason)}). It was:\n{text}")


def _fitted(text: str, limit: int) -> str:
    """The text if it fits. Otherwise its first lines, each cut to a quarter of the limit, and how many are left out."""
    if len(text) <= limit:
        return text
    width = limit // 4
    lines = [line if len(line) <= width else f"{line[: width - 3]}..." for line in text.splitlines()]
    room = limit - 100  # the rest is for the last line
    kept = sum(length <= room for length in accumulate(len(line) + 1 for line in lines))
    more = f"And {count(len(lines) - kept, 'more lines')}. " if kept < len(lines) else ""
    return "\n".join([*lines[:kept], f"{more}The run's page in Prefect has the whole text."])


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
