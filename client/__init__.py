"""What runs on each client: calls, retries and open-loop load."""
