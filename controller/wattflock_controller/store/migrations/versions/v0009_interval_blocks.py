"""A table for metered intervals that have been rolled up. No interval is moved into it here."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, LargeBinary, Text

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "interval_blocks",
        Column("unit", Text, primary_key=True),
        Column("day_ms", BigInteger, primary_key=True, autoincrement=False),
        Column("part", Integer, primary_key=True, autoincrement=False),
        Column("format", Integer, nullable=False),
        Column("packed", LargeBinary, nullable=False),
    )
    op.create_index("interval_blocks_by_day", "interval_blocks", ["day_ms"])
