import sys

from jaxcausal.cli import main

sys.exit(main())
