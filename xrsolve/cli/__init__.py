"""The command line: a thin layer over `xrsolve.api` that parses arguments and prints.

Read the files in this order:

    main         the list of commands, and how errors become exit statuses
    options      the arguments and options that several commands share
    computing    the commands that take a deck: `run`, `scan` and `check`
    reading      the commands that take result files: `show`, `plot`, `levels`, `spectrum` and `export`
    printing     results on standard output, as tables, JSON or CSV
    display      progress on standard error
    check        the table that `check` prints

A command imports NumPy, Rich and all else that is slow to load only once it needs them, so that --help and an error in
a deck answer at once.
"""
