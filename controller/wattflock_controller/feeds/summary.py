"""What was understood of a series, for `inspect` and for an upload."""

from datetime import UTC, datetime

import numpy as np
from pydantic import BaseModel

from .series import Kind, Series


class Summary(BaseModel):
    kind: Kind
    layout: str
    name: str
    unit: str | None
    currency: str | None
    timezone: str | None
    rows: int
    start: str | None  # of the first interval
    end: str | None  # of the last
    step_s: float  # the usual one
    mean: float
    min: float
    max: float
    mileage: float | None
    gaps: int
    missing_s: float
    notes: list[str]


def summarise(series: Series) -> Summary:
    gaps, notes = series.gaps(), list(series.notes)
    if gaps:
        notes.append(describe_gaps(series))
    if series.kind == "load" and (zeros := int((series.values == 0).sum())):
        notes.append(f"{zeros} readings are exactly 0.")
    return Summary(
        kind=series.kind,
        layout=series.layout,
        name=series.name,
        unit=series.unit,
        currency=series.currency or None,
        timezone=series.timezone,
        rows=len(series),
        start=utc_text(series.start_s[0]) if series.dated else None,
        end=utc_text(series.end_s[-1]) if series.dated else None,
        step_s=float(np.median(series.duration_s)),
        mean=series.values.mean(),
        min=series.values.min(),
        max=series.values.max(),
        mileage=np.abs(np.diff(series.values)).sum() if series.kind == "signal" else None,
        gaps=len(gaps),
        missing_s=sum(end_s - start_s for start_s, end_s in gaps),
        notes=notes,
    )


def describe_gaps(series: Series) -> str:
    gaps = series.gaps()
    start_s, end_s = max(gaps, key=lambda gap: gap[1] - gap[0])
    where = utc_text(start_s) if series.dated else f"{start_s:g} s"
    longest = f"{end_s - start_s:,.0f} s from {where}"
    return (
        f"There is a gap of {longest}." if len(gaps) == 1 else f"There are {len(gaps)} gaps. The longest is {longest}."
    )


def utc_text(moment_s: float) -> str:
    return datetime.fromtimestamp(round(moment_s, 3), UTC).isoformat()
