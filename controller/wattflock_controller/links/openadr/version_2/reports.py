"""The readings that the fleet offers to an OpenADR 2.0b server, and the server's requests for them."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from openleadr import objects

from wattflock_controller.operations.snapshot import Totals

_REPORT = "fleet"
_RESOURCE = "fleet"
_KINDS = {"power": "reading", "up": "upRegulationCapacityAvailable", "down": "downRegulationCapacityAvailable"}
_SHORTEST, _LONGEST = timedelta(seconds=1), timedelta(hours=24)
_MOST_WAITING = 3000  # readings, while the server is down


def offer() -> Any:
    """Each is in watts."""
    attributes = objects.PowerAttributes(hertz=50, voltage=230, ac=True)  # which the schema demands
    watts = objects.Measurement("powerReal", "RealPower", "W", scale="none", power_attributes=attributes)
    target = objects.Target(resource_id=_RESOURCE)
    descriptions = [
        objects.ReportDescription(
            r_id=name,
            reading_type="Summed",
            report_type=kind,
            report_subject=target,
            report_data_source=target,
            sampling_rate=objects.SamplingRate(min_period=_SHORTEST, max_period=_LONGEST, on_change=False),
            measurement=watts,
            market_context=None,
        )
        for name, kind in _KINDS.items()
    ]
    return _report(report_request_id="0", report_descriptions=descriptions, duration=_LONGEST)


@dataclass
class Request:
    """With `every_s` 0, it is for one report."""

    id: str
    names: list[str]
    every_s: float
    send_every_s: float
    sample_at: float = -math.inf
    send_at: float = -math.inf
    readings: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, body: dict[str, Any]) -> "Request":
        wanted = body["report_specifier"]
        names = [each["r_id"] for each in wanted["specifier_payloads"] if each["r_id"] in _KINDS]
        back_s = (wanted.get("report_back_duration") or timedelta()).total_seconds()
        every_s = (wanted.get("granularity") or timedelta()).total_seconds() or back_s
        return cls(str(body["report_request_id"]), names, back_s and max(every_s, _SHORTEST.seconds), back_s)

    def sample(self, totals: Totals, sign: int, now: float) -> None:
        """While no unit is heard, nothing is known, so nothing is reported."""
        if now < self.sample_at or not totals.units_online:
            return
        self.sample_at = now + (self.every_s or math.inf)
        values_w = {"power": sign * totals.delivered_w + 0.0, "up": totals.up_w, "down": totals.down_w}
        moment = datetime.fromtimestamp(round(totals.time_s, 3), UTC)
        for name in self.names:
            payload = objects.ReportPayload(r_id=name, value=round(values_w[name], 1))
            self.readings.append(objects.ReportInterval(dtstart=moment, report_payload=payload))
        del self.readings[:-_MOST_WAITING]

    def due(self, now: float) -> Any:
        """The report to send now, if there is one."""
        if not self.readings or now < self.send_at:
            return None
        return _report(report_request_id=self.id, intervals=list(self.readings), dtstart=self.readings[0].dtstart)

    def sent(self, now: float) -> None:
        self.readings.clear()
        self.send_at = now + self.send_every_s - self.every_s / 2


def _report(**fields: Any) -> Any:
    created = datetime.now(UTC)
    return objects.Report(
        report_specifier_id=_REPORT, report_name="TELEMETRY_USAGE", created_date_time=created, **fields
    )
