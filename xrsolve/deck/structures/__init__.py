"""Structure files of all formats, and the crystals that they describe.

`formats.py` chooses a reader, and every reader returns a `Frame`. A file lists sites, whose elements `labels.py`
decides. `crystal.py` builds a cell from a frame, `periodic.py` cuts molecules out of it, and `cluster.py` finds the
molecules of a file that is no crystal. A resumed run compares coordinates exactly, so the order of the arithmetic that
makes them must not change.
"""
