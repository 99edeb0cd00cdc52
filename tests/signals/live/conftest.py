import pytest

from support.live import Site


@pytest.fixture
def site(tmp_path, monkeypatch):
    # Only a listener that is started before a real process needs that wait.
    monkeypatch.setattr("tailedge.wire.sender.REDIAL_SECONDS", 0)
    monkeypatch.setattr("tailedge.signals.live.service._service._TEND_SECONDS", 0.02)
    with Site(tmp_path) as site:
        yield site
