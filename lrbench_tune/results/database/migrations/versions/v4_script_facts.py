"""The tables stay as they are. Their `details` may now hold fields that a reader of revision 3 would fail on."""

revision = "4"
down_revision = "3"


def upgrade() -> None:
    """Rows of revision 3 are valid as they stand."""
