"""AiiDA calculation jobs."""
