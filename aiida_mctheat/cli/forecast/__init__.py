"""The time and the memory of a workflow's steps, known before its first job."""
