"""The `mctheat` command."""
