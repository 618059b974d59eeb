"""Who is enrolled, and the certificates that they have been given."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Text

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "enrolments",
        Column("name", Text, primary_key=True),
        *(Column(rating, Double) for rating in ("capacity_wh", "max_charge_w", "max_discharge_w", "max_load_w")),
        Column("token_hash", Text, index=True),
        Column("token_expires_ms", BigInteger),
        Column("token_used_by", Text),
        Column("key_id", Text, index=True),
        Column("muted_until_ms", BigInteger, nullable=False, server_default="0"),
    )
    op.create_table(
        "certificates",
        Column("serial", Text, primary_key=True),
        Column("key_id", Text, nullable=False, index=True),
        Column("expires_ms", BigInteger, nullable=False),
        Column("pem", Text, nullable=False),
    )
