"""Faults on real processes, with real Mosquitto."""

import os
import random
import signal
import subprocess
import sys
import time

import pytest

from monitor import load_run
from monitor.analysis.export import export
from support.basics import ROOT, lacking, until
from support.processes import clean_trace, stored_slots

pytestmark = pytest.mark.usefixtures("with_mosquitto")

SLOW = "impairments = [{source = 1, delay_ms = 2}]\n"  # so that a fault lands in mid-run


def assert_stored_but_incomplete(lab):
    until(lambda: not lab.survivors(), "every process to end")
    summary = load_run(lab.out).summary
    assert not summary["complete"] and not lab.summary["complete"]
    assert summary["trace_sha256"] == clean_trace(slots=summary["slots"])
    assert "of 1,000,000 slots" in export(lab.out, lab.folder / "rows.csv", overwrite=False)
    assert len((lab.folder / "rows.csv").read_text().splitlines()) == 1 + 3 * summary["slots"]
    return summary


def test_five_percent_loss_each_way_and_a_server_restart_leave_the_trace_alone(lab):
    run = lab.start_run("--slots", 250, scenario="impairments = [{loss = 0.05}]")
    lab.reach_slot(1)
    run.descendant("mosquitto").kill()
    assert "starting it again" in run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=250)
    assert "server-back" in [event["kind"] for event in load_run(lab.out).events]


def test_sources_that_die_or_freeze_are_named_and_the_run_goes_on(lab):
    run = lab.start_run("--slots", 400, scenario=SLOW + "source_timeout_s = 2")
    lab.reach_slot(1)
    dead, frozen = run.descendant("source-2"), run.descendant("source-3")
    dead.kill()
    frozen.suspend()
    output = run.wait()
    assert "source 2 is gone" in output and "source 3 is gone" in output
    assert not lab.survivors()
    assert [missed > 0 for missed in lab.summary["missed"]] == [False, True, True]


def test_a_dead_source_stops_the_run_if_the_scenario_says_so(lab):
    run = lab.start_run("--slots", "1e6", scenario='on_absence = "stop"\nsource_timeout_s = 2')
    lab.reach_slot(1)
    run.descendant("source-2").kill()
    assert "INCOMPLETE" in run.wait(1)
    assert "source 2 is gone" in assert_stored_but_incomplete(lab)["stopped"]


def test_without_timeouts_a_paused_source_is_waited_for(lab):
    run = lab.start_run("--slots", 400, "--no-timeouts", scenario=SLOW + "source_timeout_s = 0.5")
    lab.reach_slot(1)
    run.descendant("source-3").suspend()
    run.says(r"waiting for source 3\n")
    run.descendant("source-3").resume()
    run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=400)


def test_a_monitor_that_is_paused_then_killed_loses_no_slot(lab):
    run = lab.start_run("--slots", 1000, scenario="buffer_slots = 200\n" + SLOW)
    lab.reach_slot(1)
    told_before = run.output.count("waiting for the monitor\n")
    run.descendant("monitor").suspend()
    until(lambda: run.output.count("waiting for the monitor\n") > told_before)
    run.descendant("monitor").resume()
    lab.reach_slot(stored_slots(lab.out) + 1)
    run.descendant("monitor").kill()
    assert "the monitor was killed" in run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=1000)
    assert load_run(lab.out).summary == lab.summary


def test_real_time_reports_the_gap_that_a_paused_monitor_leaves(lab):
    run = lab.start_run("--slots", 300, "--slot-ms", 10, scenario="buffer_slots = 100")
    lab.reach_slot(1)
    run.descendant("monitor").suspend()
    run.says("a gap")
    run.descendant("monitor").resume()
    assert "not recorded" in run.wait(1)
    assert lab.summary["gaps"] and lab.summary["regret"] is None


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (signal.SIGINT, 130, "stopped by Ctrl-C"),
        (signal.SIGTERM, 1, "stopped by SIGTERM"),
        (signal.SIGKILL, -9, "the launcher is gone"),
    ],
    ids=["Ctrl-C", "SIGTERM", "launcher killed"],
)
def test_a_run_cut_short_ends_everything_and_keeps_its_slots(lab, fault, status, message):
    run = lab.start_run("--slots", "1e6")
    lab.reach_slot(100)
    run.descendant("source-1").suspend()  # even a frozen process must not be left behind
    run.popen.send_signal(fault)
    run.wait(status)
    assert assert_stored_but_incomplete(lab)["slots"] >= 100
    assert message in run.output and "Traceback" not in run.output


def test_eight_kills_of_the_channel_broker_leave_the_trace_alone(lab):
    run = lab.start_run("--slots", 1200, "--external", 1, "--policy", "dlf", scenario=SLOW)
    released = ROOT / "tests/processes/released-agents/paho_agent.py"
    paho, rng = lab.spawn(sys.executable, released, "--port", run.device_port), random.Random(1)
    lab.reach_slot(1)
    for kills in range(1, 9):
        time.sleep(rng.uniform(0.02, 0.15))
        run.descendant("channel-broker").kill()
        until(lambda kills=kills: run.output.count("goes on at slot") == kills)
    paho.wait()
    run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=1200, policy="dlf")
    (warning,) = lab.summary["warnings"]
    assert stored_slots(lab.out) == 1200 and "8 times" in warning


def test_a_channel_broker_that_keeps_dying_ends_the_run(lab):
    run = lab.start_run("--slots", "1e6")
    lab.reach_slot(100)
    run.descendant("source-1").suspend()
    for kills in range(1, 7):
        time.sleep(0.5)
        run.descendant("channel-broker").kill()
        until(lambda n=kills: n == 6 or run.output.count("goes on at slot") == n)
    assert "killed by SIGKILL" in run.wait(1)
    assert_stored_but_incomplete(lab)


def test_a_channel_broker_started_again_by_the_user_goes_on(lab, server):
    command = ("channel-broker", "--slots", 6000, "--sources", 1, "--broker", server.url)
    lab.start("source", "--broker", server.url)
    monitor = lab.start("monitor", "--out", lab.out, "--no-report", "--broker", server.url)
    broker = lab.start(*command)
    lab.reach_slot(1)
    broker.popen.send_signal(signal.SIGSTOP)
    assert "another channel broker" in lab.start(*command).wait(1)
    (log_file,) = lab.folder.glob("aoi-testbed/*.notes")
    assert log_file.stat().st_mode & 0o077 == 0
    broker.popen.kill()
    assert "goes on at slot" in lab.start(*command).wait()
    monitor.wait()
    assert (
        lab.summary["trace_sha256"] == clean_trace(slots=6000, sources=1) and not log_file.exists()
    )


def test_sources_that_lose_their_launcher_add_no_missed_slots(lab):
    run = lab.start_run("--slots", "1e6", scenario='on_absence = "stop"')
    lab.reach_slot(100)
    # At the lowest priority it is the last to learn of the loss, as on a busy host.
    for thread in run.descendant("channel-broker").threads():
        os.setpriority(os.PRIO_PROCESS, thread.id, 5)
    run.popen.kill()
    assert assert_stored_but_incomplete(lab)["stopped"] == "the launcher is gone"
    assert "is gone at slot" not in run.output


def test_ctrl_c_in_process(lab):
    run = lab.start_run("--slots", "1e6", "--in-process")
    lab.reach_slot(100)
    run.popen.send_signal(signal.SIGINT)
    run.wait(130)
    assert assert_stored_but_incomplete(lab)["stopped"] == "stopped by Ctrl-C"


def test_roles_started_alone_notice_a_dead_channel_broker(lab, server):
    variables = {"AOI_BROKER": server.url, "AOI_PEER_TIMEOUT_S": "3"}
    others = [lab.start("source", **variables) for _ in range(3)]
    others.append(lab.start("monitor", "--out", lab.out, "--no-dashboard", **variables))
    broker = lab.start("channel-broker", "--slots", "1e6", **variables)
    lab.reach_slot(100)
    broker.popen.kill()
    for process in others:
        assert "nothing heard" in process.wait(1)
    server.kill()
    assert_stored_but_incomplete(lab)


def test_a_full_disk_ends_the_run_and_keeps_what_was_stored(lab):
    lab.out.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=800k", "tmpfs", lab.out]
    if subprocess.run(mount, capture_output=True).returncode:
        lacking("the right to mount a small file system")
    try:
        assert "disk is full" in lab.start_run("--slots", "1e6").wait(1)
        assert assert_stored_but_incomplete(lab)["slots"] > 100
    finally:
        subprocess.run(["umount", "--lazy", lab.out], check=True)


def missed_slots(folder, source):
    run = load_run(folder).arrays()
    return run["slot"][run["channel"][:, source - 1] == 0].tolist()


def test_the_example_schedule_of_faults_takes_effect_at_its_very_slots(lab):
    lab.start(
        "run", ROOT / "examples/scenarios/faults.toml", "--out", lab.out, "--no-report"
    ).wait()
    assert missed_slots(lab.out, 2) == list(range(1000, 1500))
    assert missed_slots(lab.out, 3) == list(range(2500, 2700))
    assert [agent["restarts"] for agent in lab.summary["agents"]] == [0, 1, 0]


def test_a_scheduled_pause_and_the_restart_of_a_live_source(lab):
    scenario = """source_timeout_s = 2
    faults = [
        {slot = 20, source = 1, action = "pause"}, {slot = 40, source = 1, action = "resume"},
        {slot = 60, source = 2, action = "restart"}, {slot = 90, source = 3, action = "pause"},
    ]"""
    lab.start_run("--slots", 100, scenario=scenario).wait()
    assert not lab.survivors()
    assert missed_slots(lab.out, 1) == list(range(20, 40))
    assert lab.summary["missed"] == [20, 0, 11] and lab.summary["agents"][1]["restarts"] == 1
