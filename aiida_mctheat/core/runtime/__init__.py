"""Threads and ranks, checkpoints, memory and forecasts."""
