"""The first tables."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "units",
        Column("unit", Text, primary_key=True),
        Column("info", JSON, nullable=False),
    )
    op.create_table(
        "history",
        Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
        Column("span_s", Double, nullable=False),
        Column("target_w", Double),
        Column("delivered_w", Double, nullable=False),
        Column("base_w", Double, nullable=False),
        Column("assigned_w", Double, nullable=False),
        Column("up_w", Double, nullable=False),
        Column("down_w", Double, nullable=False),
        Column("stored_wh", Double, nullable=False),
        Column("units_online", Double, nullable=False),
    )
    op.create_table(
        "intervals",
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
        Index("intervals_by_start", "start_ms"),
        Index("intervals_by_unit", "unit", "start_ms"),
    )
    op.create_table(
        "programs",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("over_ms", BigInteger, nullable=False),
        Column("program", JSON, nullable=False),
    )
    op.create_table(
        "alarms",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("kind", Text, nullable=False),
        Column("scope", Text, nullable=False),
        Column("message", Text, nullable=False),
        Column("raised_ms", BigInteger, nullable=False),
        Column("cleared_ms", BigInteger),
        Column("acknowledged_ms", BigInteger),
        Column("acknowledged_by", Text),
    )
    op.create_table(
        "audit",
        Column("id", Integer, primary_key=True),
        Column("time_ms", BigInteger, nullable=False),
        Column("actor", Text, nullable=False),
        Column("action", Text, nullable=False),
        Column("detail", Text, nullable=False),
    )
    op.create_table(
        "credentials",
        Column("kind", Text, primary_key=True),
        Column("name", Text, primary_key=True),
        Column("role", Text, nullable=False),
        Column("secret_hash", Text, nullable=False),
    )
    op.create_table(
        "state",
        Column("key", Text, primary_key=True),
        Column("value", JSON),
    )
