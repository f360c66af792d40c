"""GPUMD's neuroevolution potentials, with or without charges, as they are published."""
