"""The inputs and outputs of Abinit."""
