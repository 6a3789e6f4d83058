"""The tables stay as they are. Their `details` may now hold fields that a reader of revision 2 would fail on."""

revision = "3"
down_revision = "2"


def upgrade() -> None:
    """Rows of revision 2 are valid as they stand."""
