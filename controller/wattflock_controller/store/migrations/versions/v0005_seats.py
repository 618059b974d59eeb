"""A cluster's seats, and the groups of each."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, Text

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "seats",
        Column("number", Integer, primary_key=True, autoincrement=False),
        Column("holder", Text),
        Column("epoch", BigInteger, nullable=False),
        Column("beat", BigInteger, nullable=False),
    )
    op.create_table(
        "groups", Column("name", Text, primary_key=True), Column("seat", Integer, nullable=False, index=True)
    )
