from contextlib import ExitStack

import pytest

from formats.remote import requests
from tests import servers


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(requests, "FIRST_PAUSE", 0.001)


@pytest.fixture
def scripted():
    with ExitStack() as stack:
        yield lambda answer: stack.enter_context(servers.Scripted(answer))
