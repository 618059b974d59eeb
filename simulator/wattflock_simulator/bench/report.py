"""A bench run as a page for people, as JUnit XML for CI, and as JSON and CSV with all that was measured."""

import json
import math
from dataclasses import asdict, fields
from pathlib import Path
from xml.etree import ElementTree

from matplotlib.figure import Figure

from wattflock_controller.foundation.reports import csv_text, render, svg
from wattflock_protocols import __version__

from .rig import BenchSample
from .run import Bench
from .traffic import Exchange

REPORT_FILES = ("report.html", "report.json", "junit.xml", "samples.csv", "requests.csv")


def write_reports(bench: Bench, folder: Path) -> None:
    samples = [sample._replace(time_s=round(sample.time_s, 3)) for sample in bench.samples]
    requests = [asdict(exchange) for exchange in bench.traffic.exchanges]
    everything = summary(bench) | {"samples": [sample._asdict() for sample in samples], "requests": requests}
    in_hex = [request | {"words": " ".join(f"0x{word:04X}" for word in request["words"] or ())} for request in requests]
    texts = {
        "report.html": render("wattflock_simulator", "bench.html", bench=bench, plots=_plots(bench) if samples else []),
        "report.json": json.dumps(everything),
        "samples.csv": csv_text([BenchSample._fields, *samples]),
        "requests.csv": csv_text([[field.name for field in fields(Exchange)], *(row.values() for row in in_hex)]),
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", newline="")
    _junit(bench).write(folder / "junit.xml", encoding="utf-8", xml_declaration=True)


def summary(bench: Bench) -> dict[str, object]:
    """A check that was not judged is listed apart, so that no reader of `checks` takes it for a pass or a failure."""
    return {
        "passed": bench.passed,
        "checks": [check._asdict() for check in bench.checks if check.passed is not None],
        "not_judged": [{"name": check.name, "detail": check.detail} for check in bench.not_judged],
        "started": bench.started.isoformat(timespec="seconds"),
        "version": __version__,
        "device": _device(bench) | {"register_blocks": [block._asdict() for block in bench.traffic.register_blocks()]},
    }


def _device(bench: Bench) -> dict[str, object]:
    nameplate = bench.nameplate
    return {
        "model": nameplate.model,
        "serial": nameplate.serial,
        "type_code": nameplate.type_code,
        "firmware": nameplate.firmware or bench.firmware,
        "profile": bench.device.profile.name,
        "sunspec_models": list(nameplate.sunspec_models),
        "max_export_w": bench.max_export_w,
    }


def _junit(bench: Bench) -> ElementTree.ElementTree:
    name = f"bench.{bench.device.profile.name}"
    results = [check.result for check in bench.checks]
    suite = ElementTree.Element(
        "testsuite",
        name=name,
        timestamp=bench.started.isoformat(timespec="seconds"),
        tests=str(len(results)),
        failures=str(results.count("failed")),
        skipped=str(results.count("skipped") + results.count("not judged")),
    )
    properties = ElementTree.SubElement(suite, "properties")
    for key, value in _device(bench).items():
        if value not in (None, []):
            ElementTree.SubElement(properties, "property", name=key, value=_printable(str(value)))
    for check in bench.checks:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=check.name)
        if check.result != "passed":
            message = f"not judged: {check.detail}" if check.result == "not judged" else check.detail
            ElementTree.SubElement(case, "failure" if check.result == "failed" else "skipped", message=message)
        ElementTree.SubElement(case, "system-out").text = check.detail
    return ElementTree.ElementTree(suite)


def _printable(text: str) -> str:
    """A device's text may hold control characters, which XML forbids."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _plots(bench: Bench) -> list[str]:
    figures = [_whole_run(bench), _solar_and_grid(bench), _step_response(bench)]
    return [svg(figure) for figure in figures if figure]


def _whole_run(bench: Bench) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.add_subplot(title="The whole run", xlabel="Time (s)", ylabel="Battery power (W, + charges)")
    time_s = _column(bench, "time_s")
    axes.step(time_s, _column(bench, "asked_w"), where="pre", color="0.55", linestyle="--", label="Asked")
    axes.plot(time_s, _column(bench, "measured_w"), ".-", markersize=3, label="Measured")
    figure.legend(loc="outside right upper")
    return figure


def _solar_and_grid(bench: Bench) -> Figure | None:
    if not any(sample.solar_w or sample.grid_w is not None for sample in bench.samples):
        return None
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.add_subplot(title="Solar and grid", xlabel="Time (s)", ylabel="Power (W, + imports from the grid)")
    time_s = _column(bench, "time_s")
    for label, color, values_w in (
        ("Solar", "tab:orange", _column(bench, "solar_w")),
        ("Grid", "tab:green", _column(bench, "grid_w")),
        ("Export limit", "tab:red", [-limit_w for limit_w in _column(bench, "max_export_w")]),
    ):
        if not all(map(math.isnan, values_w)):
            axes.plot(time_s, values_w, color=color, label=label)
    held = [sample.asked_w == 0 for sample in bench.samples]
    axes.fill_between(time_s, 0, 1, where=held, transform=axes.get_xaxis_transform(), color="0.9", label="Hold")
    figure.legend(loc="outside right upper")
    return figure


def _step_response(bench: Bench) -> Figure | None:
    if not bench.moves:
        return None
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.add_subplot(
        title="Step response", xlabel="Time since the command (s)", ylabel="Share of the step (%)"
    )
    for move in bench.moves:
        shares = [100 * (s.measured_w - move.from_w) / (move.asked_w - move.from_w or 1) for s in move.samples]
        axes.plot([0, *(s.time_s - move.start_s for s in move.samples)], [0, *shares], ".-", label=move.name)
    figure.legend(loc="outside right upper")
    return figure


def _column(bench: Bench, name: str) -> list[float]:
    """One field of every sample. An unknown value is NaN, which leaves a gap in a plot."""
    values = (getattr(sample, name) for sample in bench.samples)
    return [math.nan if value is None else value for value in values]
