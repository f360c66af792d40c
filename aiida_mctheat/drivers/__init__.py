"""The pipeline in this process, and its study. AiiDA, the main driver, is in `workflows`."""
