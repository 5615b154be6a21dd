import pytest


@pytest.fixture(autouse=True)
def no_usb(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("a test reached for real USB devices")

    monkeypatch.setattr("usb.core.find", refuse)
