"""What each program delivered, and how many units were in doubt in each cycle. Older programs have no report."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Integer

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("history", Column("unconfirmed_units", Double))
    op.create_table(
        "program_history",
        Column("program_id", Integer, primary_key=True, autoincrement=False),
        Column("start_ms", BigInteger, primary_key=True, autoincrement=False),
        *(
            Column(name, Double, nullable=False)
            for name in ("span_s", "asked_wh", "delivered_wh", "missed_wh", "assigned_wh")
        ),
    )
