"""``python -m nilearn_smfpca`` is the ``smfpca`` command."""

import sys

from nilearn_smfpca.cli import main

if __name__ == "__main__":
    sys.exit(main())
