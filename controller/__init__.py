"""Programs the switch and keeps it right: membership, health and stale entries."""
