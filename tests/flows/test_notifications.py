"""A message leads with the failure, and fits its service."""

from types import SimpleNamespace

import pytest
from prefect.blocks import notifications as blocks

from flows import notifications
from pipeline.errors import NightcastError

ALERTS = [f"sales: store {i:02} drifted from the rows that it was fitted on." for i in range(45)]


@pytest.fixture
def discord(monkeypatch):
    """The messages of Prefect's own block, caught before Apprise would send them."""
    sent = []
    monkeypatch.setattr(blocks.DiscordWebhook, "notify", lambda self, body, subject: sent.append(body))
    block = blocks.DiscordWebhook(webhook_id="1", webhook_token="a")
    monkeypatch.setattr(notifications, "Block", SimpleNamespace(load=lambda slug: block))
    return sent


def bad_night(alerts, failure):
    with pytest.raises(NightcastError), notifications.notifying("discord-webhook/chat") as news:
        news += alerts
        raise NightcastError(failure)


def test_a_short_message_is_whole_and_leads_with_the_failure(discord):
    bad_night(ALERTS[:2], "ingest@sales: The database is down.")
    assert discord == ["\n".join(["failed: ingest@sales: The database is down.", *ALERTS[:2]])]


def test_a_long_message_keeps_the_failure_and_counts_what_it_leaves_out(discord):
    bad_night(ALERTS, "ingest@sales: The database is down.")
    first, *kept, last = discord[0].splitlines()
    assert 1700 < len(discord[0]) + len(notifications.SUBJECT) < 2000
    assert first == "failed: ingest@sales: The database is down." and kept == ALERTS[: len(kept)]
    assert last.startswith(f"And {45 - len(kept)} more lines.")


def test_one_endless_line_does_not_push_the_others_out(discord):
    bad_night(ALERTS[:1], f"validate@sales: {'store, ' * 5000}\nsales has no forecast.")
    assert len(discord[0]) < 2000
    assert discord[0].splitlines()[1:3] == ["sales has no forecast.", ALERTS[0]]


def test_each_limit_belongs_to_a_block_of_prefects():
    kinds = [kind for kind in vars(blocks).values() if hasattr(kind, "get_block_type_slug")]
    assert set(notifications.MOST_CHARACTERS) <= {kind.get_block_type_slug() for kind in kinds}
