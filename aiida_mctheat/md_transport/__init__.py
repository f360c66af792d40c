"""κ from molecular dynamics alone, as a check on the theory."""
