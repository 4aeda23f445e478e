"""A job: the points of a deck, run in this process or on workers, and saved as they finish.

Start at `job.py`. `runner.py` does the pieces of one point on an executor (`executor.py`). `resources.py` finds the
cores and memory, `signals.py` stops a job safely, and `outdated.py` knows the saved points that must be done again.
`reuse.py` takes work from earlier files, through `library.py` and `point_names.py`; `relay.py` does so for workers.
`export.py` and `stored_roots.py` work from a finished file. `process.py` tunes the interpreter and its allocator.
"""
