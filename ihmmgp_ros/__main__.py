"""`python -m ihmmgp_ros` is the `ihmmgp` command."""

import sys

from ihmmgp_ros.cli.main import main

sys.exit(main())
