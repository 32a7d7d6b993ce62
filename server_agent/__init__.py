"""What runs on each server: queues, workers and load reports."""
