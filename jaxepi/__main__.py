"""`python -m jaxepi`."""

import sys

from jaxepi.cli import main

if __name__ == "__main__":
    sys.exit(main())
