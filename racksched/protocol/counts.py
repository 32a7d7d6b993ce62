"""What a server counts, in Python and in C."""

COUNTS = (
    "served",  # its handler ran to the end ...
    "failed",  # ... and of those, raised
    "refused_queue_full",
    "refused_deadline",
    "refused_leaving",
    "expired",  # its caller went before it started
    "cancelled",  # its caller went while it ran
    "duplicates",
    "malformed",
)


def with_total_refused(counts: dict[str, int]) -> dict[str, int]:
    return counts | {"refused": sum(counts[name] for name in COUNTS if name.startswith("refused"))}
