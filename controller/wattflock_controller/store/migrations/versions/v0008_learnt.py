"""What the controller has learnt from telemetry. An older database has none of it, so it is learnt again."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, LargeBinary, Text

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "learnt",
        Column("kind", Text, primary_key=True),
        Column("name", Text, primary_key=True),
        Column("format", Integer, nullable=False),
        Column("saved_ms", BigInteger, nullable=False),
        Column("arrays", LargeBinary, nullable=False),
    )
