"""The wire format, and the endpoints and transports that carry it."""
