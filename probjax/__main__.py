"""`python -m probjax`."""

import sys

from probjax.cli import main

sys.exit(main())
