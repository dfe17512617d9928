"""Run the `gbflow` command as `python -m gbflow.cli`."""

import sys

from . import main

sys.exit(main())
