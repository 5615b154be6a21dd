import pytest
from cflib.crtp import radiodriver


@pytest.fixture(autouse=True)
def no_usb(monkeypatch):
    def refuse(*_):
        pytest.fail("a test reached for real USB devices")

    monkeypatch.setattr("cflib.drivers.crazyradio._find_devices", refuse)
    monkeypatch.setattr(radiodriver.RadioManager, "_radios", [])
