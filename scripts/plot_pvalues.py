"""Redraw a stored run's null p-values: python scripts/plot_pvalues.py results/paper"""

import sys

from ghlsim.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", "--figures", "pvalues", *sys.argv[1:]]))
