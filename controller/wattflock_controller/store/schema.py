"""The tables as they are today. A change here needs a migration, and a test says so if it has none.

Times are milliseconds since 1970, UTC. A unit is written group/id.
"""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData()

units = Table(
    "units",
    metadata,
    Column("unit", Text, primary_key=True),
    Column("info", JSON, nullable=False),
)

history = Table(
    "history",
    metadata,
    Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("span_s", Double, nullable=False),  # a cycle, or the time that a thinned row averages
    Column("target_w", Double),
    Column("delivered_w", Double, nullable=False),
    Column("base_w", Double, nullable=False),
    Column("assigned_w", Double, nullable=False),
    Column("up_w", Double, nullable=False),
    Column("down_w", Double, nullable=False),
    Column("stored_wh", Double, nullable=False),
    Column("units_online", Double, nullable=False),
    Column("grid_limit_w", Double, nullable=False, server_default="0"),
    Column("grid_change_w", Double),
    Column("unconfirmed_units", Double),
)

windows = Table(
    "windows",
    metadata,
    Column("site", Text, primary_key=True),
    Column("start_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("span_s", Double, nullable=False),
    Column("measured_s", Double, nullable=False),
    Column("load_w", Double, nullable=False),
    Column("grid_w", Double, nullable=False),
)

RATINGS = ("capacity_wh", "max_charge_w", "max_discharge_w")
BASELINE_COLUMNS = (
    "baseline_charged_wh",
    "baseline_discharged_wh",
    "imported_wh",
    "exported_wh",
    "baseline_imported_wh",
    "baseline_exported_wh",
    "baseline_error_wh",
    "baseline_soc",
)

intervals = Table(
    "intervals",
    metadata,
    Column("unit", Text, primary_key=True),
    Column("journal_id", Text, primary_key=True),
    Column("counter", BigInteger, primary_key=True, autoincrement=False),
    Column("start_ms", BigInteger, nullable=False),
    Column("duration_s", Double, nullable=False),
    Column("clock_trusted", Boolean, nullable=False),
    Column("charged_wh", Double, nullable=False),
    Column("discharged_wh", Double, nullable=False),
    Column("leased_charged_wh", Double, nullable=False),
    Column("leased_discharged_wh", Double, nullable=False),
    Column("soc", Double),
    Column("received_ms", BigInteger, nullable=False),
    *(Column(rating, Double) for rating in RATINGS),  # as it arrived, so that a new battery does not change old pay
    *(Column(name, Double) for name in BASELINE_COLUMNS),  # each is null if the agent did not know it
    Index("intervals_by_start", "start_ms"),
    Index("intervals_by_unit", "unit", "start_ms"),
)

interval_blocks = Table(  # rolled-up intervals. `metered_energy` reads them together with `intervals`
    "interval_blocks",
    metadata,
    Column("unit", Text, primary_key=True),
    Column("day_ms", BigInteger, primary_key=True, autoincrement=False),  # the UTC day on which its intervals begin
    Column("part", Integer, primary_key=True, autoincrement=False),  # counted from 1, in the order of packing
    Column("format", Integer, nullable=False),
    Column("packed", LargeBinary, nullable=False),
    Index("interval_blocks_by_day", "day_ms"),
)

programs = Table(
    "programs",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("over_ms", BigInteger, nullable=False),
    Column("program", JSON, nullable=False),
)

program_history = Table(
    "program_history",
    metadata,
    Column("program_id", Integer, primary_key=True, autoincrement=False),
    Column("start_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("span_s", Double, nullable=False),
    Column("asked_wh", Double, nullable=False),
    Column("delivered_wh", Double, nullable=False),
    Column("missed_wh", Double, nullable=False),  # in either direction
    Column("assigned_wh", Double, nullable=False),  # the capacity for regulation, times its hours
)

alarms = Table(
    "alarms",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("scope", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("raised_ms", BigInteger, nullable=False),
    Column("cleared_ms", BigInteger),
    Column("acknowledged_ms", BigInteger),
    Column("acknowledged_by", Text),
)

audit = Table(
    "audit",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("time_ms", BigInteger, nullable=False),
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("detail", Text, nullable=False),
)

credentials = Table(
    "credentials",
    metadata,
    Column("kind", Text, primary_key=True),  # user or token
    Column("name", Text, primary_key=True),
    Column("role", Text, nullable=False),
    Column("secret_hash", Text, nullable=False),
)

enrolments = Table(
    "enrolments",
    metadata,
    Column("name", Text, primary_key=True),
    *(Column(rating, Double) for rating in (*RATINGS, "max_load_w")),
    Column("token_hash", Text, index=True),
    Column("token_expires_ms", BigInteger),
    Column("token_used_by", Text),  # a key
    Column("key_id", Text, index=True),
    Column("muted_until_ms", BigInteger, nullable=False, server_default="0"),
)

certificates = Table(
    "certificates",
    metadata,
    Column("serial", Text, primary_key=True),
    Column("key_id", Text, nullable=False, index=True),
    Column("expires_ms", BigInteger, nullable=False),
    Column("pem", Text, nullable=False),
)

uploads = Table(
    "uploads",
    metadata,
    Column("name", Text, primary_key=True),
    Column("about", JSON, nullable=False),
    Column("columns", LargeBinary, nullable=False),  # in numpy's .npy format
)

settlements = Table(
    "settlements",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("start_ms", BigInteger, nullable=False),
    Column("end_ms", BigInteger, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("created_ms", BigInteger, nullable=False),
    Column("currency", Text, nullable=False),
    Column("revenue_cents", BigInteger, nullable=False),
    Column("owners_cents", BigInteger, nullable=False),
    Column("settlement", JSON, nullable=False),
    UniqueConstraint("start_ms", "revision", name="one_of_each_revision"),
)

seats = Table(
    "seats",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("holder", Text),
    Column("epoch", BigInteger, nullable=False),
    Column("beat", BigInteger, nullable=False),
)

groups = Table(
    "groups",
    metadata,
    Column("name", Text, primary_key=True),
    Column("seat", Integer, nullable=False, index=True),
)

learnt = Table(
    "learnt",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("name", Text, primary_key=True),  # a group, or empty for the fleet
    Column("format", Integer, nullable=False),
    Column("saved_ms", BigInteger, nullable=False),
    Column("arrays", LargeBinary, nullable=False),  # in numpy's .npz format
)

state = Table(
    "state",
    metadata,
    Column("key", Text, primary_key=True),
    Column("value", JSON),
)


def to_ms(seconds: float) -> int:
    return round(1000 * seconds)
