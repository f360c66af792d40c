"""Self-consistent lines and the anharmonic heat current, as a correction to κ of sharp lines."""
