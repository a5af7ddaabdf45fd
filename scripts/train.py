"""The same as `ctrsq train`."""

import sys

from ctrsq.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
