"""Redraw a stored run's mean statistics: python scripts/plot_means.py results/paper"""

import sys

from ghlsim.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", "--figures", "means", *sys.argv[1:]]))
