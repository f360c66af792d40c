"""Files of other codes, and our own."""

MODULES = {
    "hdf5": ("hdf5",),
    "tdep": ("tdep",),
    "phonopy.folder": ("phonopy", "phono3py"),
    "shengbte": ("shengbte", "fourphonon"),
    "alamode.folder": (),
    "espresso.q2r": (),
    "trajectory.samples": (),
}
"""Each module that has a record `FORMAT`, and the names under which it is written."""
