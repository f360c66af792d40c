"""What lies behind a κ, and curves that follow from it."""
