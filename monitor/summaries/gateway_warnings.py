"""What a run on a real radio lost through its gateway, so that it is not blamed on the link."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from shared.config.policy_spec import GATEWAY
from shared.config.scenario import Scenario
from shared.protocol.records import Event

_OUTAGES_NAMED = 5
_REPORT_KINDS = {"wrong-run": "of another run", "no-attempt": "without an attempt"}


class GatewayOutages:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._spans: list[list[int]] = []  # the first and the last slot

    def add_events(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.kind == "gateway-gone":
                if not self._spans or event.slot > self._spans[-1][1]:
                    self._spans.append([event.slot, event.slot])
                self._spans[-1][1] = self._scenario.slots
            elif event.kind == "gateway-back" and self._spans:
                # With late feedback, the frames of the next slots have been sent already.
                self._spans[-1][1] = event.slot + self._scenario.feedback_delay

    def as_dict(self, last_slot: int) -> dict[str, Any]:
        if self._scenario.medium != GATEWAY:
            return {}
        spans = [[first, min(last, last_slot)] for first, last in self._spans if first <= last_slot]
        return {"gateway_outages": spans}


def gateway_warnings(summary: dict[str, Any], event_counts: Counter[str]) -> Iterator[str]:
    if "gateway_outages" not in summary:
        return
    if outages := summary["gateway_outages"]:
        spans = ", ".join(f"{first} to {last}" for first, last in outages[:_OUTAGES_NAMED])
        more = " and more (see 'gateway_outages')" * (len(outages) > _OUTAGES_NAMED)
        yield (
            f"the gateway was silent in slots {spans}{more}; their attempts count as failed "
            "whatever the link did, which raises the ages and lowers measured_mu"
        )
    if counts := summary["rejected"].get(GATEWAY):
        kinds = (f"{count:,} {_REPORT_KINDS.get(kind, kind)}" for kind, count in counts.items())
        advice = "; an attempt whose report is late counts as failed, so try a longer slot_ms"
        yield f"the gateway's unused reports: {', '.join(kinds)}" + advice * ("late" in counts)
    if event_counts["broker-back"] or event_counts["server-back"]:
        yield (
            "any reports that the gateway sent while the channel broker or the MQTT server was "
            "down are lost, and their attempts count as failed"
        )
    if any(map(any, summary["pulls"])) and not any(summary["attempts_per_delivery"]):
        yield "no attempt succeeded; check that the devices' frames reach the gateway"
