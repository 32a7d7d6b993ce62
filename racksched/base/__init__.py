"""Small things that know nothing of racks."""
