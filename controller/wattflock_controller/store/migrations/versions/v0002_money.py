"""Uploaded series, settlements, and the ratings that go with metered energy."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, Integer, LargeBinary, Text, UniqueConstraint

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for rating in ("capacity_wh", "max_charge_w", "max_discharge_w"):
        op.add_column("intervals", Column(rating, Double))
    op.create_table(
        "uploads",
        Column("name", Text, primary_key=True),
        Column("about", JSON, nullable=False),
        Column("columns", LargeBinary, nullable=False),
    )
    op.create_table(
        "settlements",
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
