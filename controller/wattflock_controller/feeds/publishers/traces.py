"""Traces of a target and the response to it: wattflock's own, and the cells of PJM's score workbook."""

from wattflock_controller.feeds.layouts import Header, Layout


def recognise(header: Header) -> Layout:
    time = (header["time"],)
    if "unit_signal" in header:
        values = {"signal": header["unit_signal"]}
        extras = {"delivered": header["unit_response"], "assigned": header["unit_areg"]}
        return Layout("PJM score workbook", "trace", time, values, unit="MW", extras=extras)
    values = {"target": header["target_w"]}
    extras = {name: header[f"{name}_w"] for name in ("base", "assigned") if f"{name}_w" in header}
    extras["delivered"] = header["delivered_w"]
    return Layout("trace", "trace", time, values, unit="W", extras=extras)
