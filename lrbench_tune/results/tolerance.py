"""When two counts of updates are as good as equal."""

_SLACK = 0.02  # of a run: by so much its length may be off, and its last score old


def is_about(made: float, asked: float) -> bool:
    """Return whether the updates `made` are those `asked` for, to within 2% or one update."""
    return abs(made - asked) <= max(1, _SLACK * asked)
