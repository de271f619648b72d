"""Redraw a stored run's rejection rates: python scripts/plot_rates.py results/paper"""

import sys

from ghlsim.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", "--figures", "rates", *sys.argv[1:]]))
