"""A bench run as a page for people and as JUnit XML for CI."""

from pathlib import Path
from xml.etree import ElementTree

from matplotlib.figure import Figure

from wattflock_controller.foundation.reports import render, svg

from .run import Bench


def write_reports(bench: Bench, folder: Path) -> None:
    page = render("wattflock_simulator", "bench.html", bench=bench, plots=_plots(bench) if bench.samples else [])
    (folder / "report.html").write_text(page, encoding="utf-8")
    _junit(bench).write(folder / "junit.xml", encoding="utf-8", xml_declaration=True)


def _junit(bench: Bench) -> ElementTree.ElementTree:
    name = f"bench.{bench.device.profile.name}"
    suite = ElementTree.Element(
        "testsuite",
        name=name,
        timestamp=bench.started.isoformat(timespec="seconds"),
        tests=str(len(bench.checks)),
        failures=str(sum(not check.passed for check in bench.checks)),
        skipped=str(sum(check.skipped for check in bench.checks)),
    )
    for check in bench.checks:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=check.name)
        if check.skipped or not check.passed:
            ElementTree.SubElement(case, "skipped" if check.skipped else "failure", message=check.detail)
        ElementTree.SubElement(case, "system-out").text = check.detail
    return ElementTree.ElementTree(suite)


def _plots(bench: Bench) -> list[str]:
    whole = Figure(figsize=(9, 3.2), layout="constrained")
    axes = whole.add_subplot(title="The whole run", xlabel="Time (s)", ylabel="Battery power (W, + charges)")
    time_s = [sample.time_s for sample in bench.samples]
    asked_w = [float("nan") if sample.asked_w is None else sample.asked_w for sample in bench.samples]
    axes.step(time_s, asked_w, where="pre", color="0.55", linestyle="--", label="Asked")
    axes.plot(time_s, [sample.measured_w for sample in bench.samples], ".-", markersize=3, label="Measured")
    whole.legend(loc="outside right upper")
    if not bench.moves:
        return [svg(whole)]

    steps = Figure(figsize=(9, 3.2), layout="constrained")
    axes = steps.add_subplot(title="Step response", xlabel="Time since the command (s)", ylabel="Share of the step (%)")
    for move in bench.moves:
        shares = [100 * (s.measured_w - move.from_w) / (move.asked_w - move.from_w or 1) for s in move.samples]
        axes.plot([0, *(s.time_s - move.start_s for s in move.samples)], [0, *shares], ".-", label=move.name)
    steps.legend(loc="outside right upper")
    return [svg(whole), svg(steps)]
