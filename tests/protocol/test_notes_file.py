"""The channel broker goes on only from notes that are whole, and that this release wrote."""

import contextlib

import pytest

from aoi_testbed.launch import broker_process
from channel_broker.recovery.log_file import _WORDS_AT, LogFile
from shared.config.scenario import build_scenario
from shared.errors import TestbedError

LIVE_SPAN = slice(_WORDS_AT, _WORDS_AT + 4)  # the word that `begin` writes last


def records_in(content, path):
    path.write_bytes(content)
    with contextlib.closing(LogFile(path, "")) as file:
        return file.read()


@pytest.mark.parametrize("restarts", [False, True])
def test_a_kill_while_a_page_begins_leaves_the_page_before(tmp_path, restarts):
    file = LogFile(path := tmp_path / "notes", "")
    file.begin(b"first")
    page = [b"first"]
    # A record has 8 bytes of its own, so the first page will take 25, and then leave room for a
    # record of 17. That page in turn leaves room for 29, so 30 is one byte too many.
    for letter, size in zip(b"abcdefgh", (40, 17, 40, 30, 200_000, 5, 5, 5), strict=True):
        file.append(b"more")
        page.append(b"more")
        if restarts:
            file.close()
            file = LogFile(path, "")
            assert file.read() == page
        before = path.read_bytes()
        file.begin(record := bytes([letter]) * size)
        killed = bytearray(path.read_bytes())
        killed[LIVE_SPAN] = before[LIVE_SPAN]
        assert records_in(killed, tmp_path / "copy") == page
        page = [record]
        assert records_in(path.read_bytes(), tmp_path / "copy") == page
    file.close()


@pytest.mark.parametrize("change", ["release", "format", "reboot"])
def test_notes_of_another_release_or_boot_are_kept_but_not_used(tmp_path, monkeypatch, change):
    (boot_id := tmp_path / "boot_id").write_text("one")
    monkeypatch.setattr(broker_process, "_BOOT_ID", boot_id)
    path, scenario = tmp_path / "run.notes", build_scenario({})

    def start(must_go_on):
        file, records = broker_process._opened(path, scenario, must_go_on)
        with contextlib.closing(file):
            if not records:
                file.begin(b"page")
        return records

    assert start(must_go_on=False) == []
    assert start(must_go_on=True) == [b"page"]
    written = path.read_bytes()
    if change == "release":
        monkeypatch.setattr(broker_process, "package_versions", lambda: {"aoi-testbed": "99"})
    elif change == "format":
        monkeypatch.setattr(broker_process, "FORMAT", broker_process.FORMAT + 1)
    else:
        boot_id.write_text("two")
    assert start(must_go_on=False) == []
    (aside,) = tmp_path.glob("*.unusable")
    assert aside.read_bytes() == written
    aside.replace(path)
    with pytest.raises(TestbedError, match="release"):
        start(must_go_on=True)
    assert path.read_bytes() == written
