"""Files to and from the core's types, one format a file."""
