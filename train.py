"""Train an agent. The same program as `qbeta train`; see `python train.py --help`."""

import sys

from qbeta_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
