"""Samplers, which turn a crystal, a temperature and forces into a mean cell and frames."""
