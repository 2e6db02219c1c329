"""`python -m fem_epi` is the same program as `fem-epi`."""

import sys

from fem_epi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
