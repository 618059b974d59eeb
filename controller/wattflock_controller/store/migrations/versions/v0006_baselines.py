"""What each home would have done without the fleet, and what the fleet changed at the grid. Older rows have neither."""

from alembic import op
from sqlalchemy import Column, Double

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("history", Column("grid_change_w", Double))
    for name in (
        "baseline_charged_wh",
        "baseline_discharged_wh",
        "imported_wh",
        "exported_wh",
        "baseline_imported_wh",
        "baseline_exported_wh",
        "baseline_error_wh",
        "baseline_soc",
    ):
        op.add_column("intervals", Column(name, Double))
