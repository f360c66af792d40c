"""The files of Quantum ESPRESSO."""
