"""Sites' demand windows, and what a grid limit took from each cycle's target."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Text

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("history", Column("grid_limit_w", Double, nullable=False, server_default="0"))
    op.create_table(
        "windows",
        Column("site", Text, primary_key=True),
        Column("start_ms", BigInteger, primary_key=True, autoincrement=False),
        Column("span_s", Double, nullable=False),
        Column("measured_s", Double, nullable=False),
        Column("load_w", Double, nullable=False),
        Column("grid_w", Double, nullable=False),
    )
