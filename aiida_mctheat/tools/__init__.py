"""Profiles, computers, campaigns, and the launching and stopping of work."""
