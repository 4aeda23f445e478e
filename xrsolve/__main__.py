"""The entry point of `python -m xrsolve`, which does the same as the command `xrsolve`."""

from xrsolve.cli.main import main

if __name__ == "__main__":
    main()
