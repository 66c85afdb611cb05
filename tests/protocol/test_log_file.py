"""The channel broker goes on only from a log that is whole, and that this release wrote."""

import contextlib
import resource

import pytest

from aoi_testbed.launch import broker_process
from channel_broker.recovery.log_file import _WORDS_AT, LogFile, UnusableLog
from shared.config.scenario import build_scenario
from shared.errors import TestbedError

LIVE_SPAN = slice(_WORDS_AT, _WORDS_AT + 4)  # the word that `begin` writes last


def records_in(content, path):
    path.write_bytes(content)
    with contextlib.closing(LogFile(path, "")) as file:
        return file.read()


@pytest.mark.parametrize("restarts", [False, True])
def test_a_kill_while_a_segment_begins_leaves_the_one_before(tmp_path, restarts):
    file = LogFile(path := tmp_path / "log", "")
    file.begin(b"first")
    segment = [b"first"]
    # A record has 8 bytes of its own, so the first segment will take 25, and then leave room for a
    # record of 17. That segment in turn leaves room for 29, so 30 is one byte too many.
    for letter, size in zip(b"abcdefgh", (40, 17, 40, 30, 200_000, 5, 5, 5), strict=True):
        file.append(b"more")
        segment.append(b"more")
        if restarts:
            file.close()
            file = LogFile(path, "")
            assert file.read() == segment
        before = path.read_bytes()
        file.begin(record := bytes([letter]) * size)
        killed = bytearray(path.read_bytes())
        killed[LIVE_SPAN] = before[LIVE_SPAN]
        assert records_in(killed, tmp_path / "copy") == segment
        segment = [record]
        assert records_in(path.read_bytes(), tmp_path / "copy") == segment
    file.close()


@pytest.mark.parametrize("change", ["release", "format", "reboot"])
def test_a_log_of_another_release_or_boot_is_kept_but_not_used(tmp_path, monkeypatch, change):
    (boot_id := tmp_path / "boot_id").write_text("one")
    monkeypatch.setattr(broker_process, "_BOOT_ID", boot_id)
    path, scenario = tmp_path / "run.notes", build_scenario({})

    def start(must_go_on):
        file, records = broker_process._opened(path, scenario, must_go_on)
        with contextlib.closing(file):
            if not records:
                file.begin(b"segment")
        return records

    assert start(must_go_on=False) == []
    assert start(must_go_on=True) == [b"segment"]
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


def test_the_file_stays_small_hides_a_torn_record_and_shows_damage(tmp_path):
    file = LogFile(path := tmp_path / "log", "")
    for _ in range(200):
        file.begin(b"whole")
        file.append(b"x" * 10_000)
    file._write(file._end, b"torn")
    file.close()
    assert path.stat().st_size < 100_000
    file = LogFile(path, "")
    assert file.read() == [b"whole", b"x" * 10_000]
    file.close()
    path.write_bytes(path.read_bytes().replace(b"whole", b"whale"))
    with pytest.raises(UnusableLog, match="damaged"):
        LogFile(path, "").read()


def test_a_full_disk_costs_only_the_log(tmp_path, caplog):
    file = LogFile(path := tmp_path / "log", "")
    file.begin(b"whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        file.append(bytes(2**23))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    file.append(b"more")
    assert not path.exists() and "cannot write" in caplog.text
