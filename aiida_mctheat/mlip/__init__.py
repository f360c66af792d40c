"""The potentials that can be trained, POD and MTP, and their training."""
