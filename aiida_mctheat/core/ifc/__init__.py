"""Interatomic force constants and their fit."""
