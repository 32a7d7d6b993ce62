"""A discrete-event model of a rack at microsecond scale."""
