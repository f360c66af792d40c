"""Threads and ranks, checkpoints, and what the machine has."""
