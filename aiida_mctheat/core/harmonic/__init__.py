"""Phonons and their statistics."""
