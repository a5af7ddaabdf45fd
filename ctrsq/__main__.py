"""`python -m ctrsq` is the `ctrsq` command, in the form that `torchrun -m` takes."""

import sys

from ctrsq.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
