"""Germany's SMARD exports, in German or English. Each value's heading has its unit in square brackets."""

from wattflock_controller.feeds.layouts import CENTRAL_EUROPE, Header, Layout


def recognise(header: Header) -> Layout | None:
    # The end stamps are wrong around the clock changes, so only the starts are read.
    starts = [header[name] for name in ("datum_von", "start_date") if name in header]
    values = {title: place for title, place in header.after(-1).items() if "[" in title}
    if not starts or not values:
        return None
    return Layout("SMARD", "series", time=(starts[0],), values=values, clock=CENTRAL_EUROPE, day_first=True)
