"""What runs on each client: calls with their retries, and a generator of load.

`api` has the public `Client`. It is a thin shell around `caller`, which decides what to send and
touches no socket or clock.
"""
