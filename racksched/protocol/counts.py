"""The totals that a server keeps. `Server.counts` and the C library both use these names."""

COUNTS = (
    "served",  # it got a result or an error
    "failed",  # of those, the ones that got an error
    "refused_queue_full",
    "refused_deadline",
    "refused_leaving",
    "expired",  # its caller went before it started
    "cancelled",  # its caller went after it started
    "duplicates",
    "malformed",
)


def with_total_refused(counts: dict[str, int]) -> dict[str, int]:
    """Return the counts with one more, "refused", which is the sum of the three kinds."""
    return counts | {"refused": sum(counts[name] for name in COUNTS if name.startswith("refused"))}
