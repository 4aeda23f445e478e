"""What a calculation yields, and how it is stored, tabulated and drawn. Nothing here solves for a state.

Read the files in this order:

    types, sections, codec      a result, its optional parts, and how they become JSON or HDF5
    hdf5, loading, store        single files; reading a result file; writing one while its job runs
    columns, identity           the plain arrays in a result file, and the check before a job is resumed
    piece_names, piece_files    how the pieces of work in a file are named, and found again
    curves, missing             the points of several files as curves, and the points that none of them has
    levels, exciton_files, absorption       what is derived from a file: vibrational levels, and spectra
    formats                     JSON and CSV
    tables                      the terminal's output, put together from `remarks` and the `*_tables`, out of `cells`
    plots, point_plots          the pictures of curves and of one point, which use `figures` and the other `*_plots`

Results are in atomic units. Only tables, pictures, spectra and levels convert them, by the factors in `units`.
"""
