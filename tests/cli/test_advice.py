"""Advice is spell_out for the way in that the user took, and users' own text is left alone."""

import pickle
from pathlib import Path

import pandas as pd
from models import simulate

from ghlsim import GhlsimError
from ghlsim.errors import Option, in_flags


def test_an_error_keeps_its_options_through_wrapping_and_pickling():
    inner = GhlsimError("Try ", Option("grouping", "size"), " or ", Option("missing", "n a"), ".")
    outer = pickle.loads(pickle.dumps(GhlsimError("groups=: ", inner.message)))
    assert str(outer) == "groups=: Try grouping='size' or missing='n a'."
    assert in_flags(outer.message) == "groups=: Try --grouping size or --missing 'n a'."


def test_check_spells_advice_as_flags(cli, cli_error):
    y, X = simulate("gaussian", "identity", 20)
    pd.DataFrame({"y": y, "x": X[:, 1]}).to_csv("data.csv")
    printed = cli("check", "data.csv", "y ~ x", "--family", "gaussian", "--bootstrap", 0)
    assert "Use --bootstrap 999." in printed
    Path("data.csv").write_text("y,x\n1,2\n0,groups=3\n1,4\n")
    message = cli_error("check", "data.csv", "y ~ x", "--family", "binomial")
    assert "'groups=3' is not a number" in message and "--missing groups=3" in message
