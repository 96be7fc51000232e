"""Run the command line as ``python -m ocp``."""

from ocp.cli import main

if __name__ == "__main__":
    main()
