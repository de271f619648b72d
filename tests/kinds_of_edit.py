"""Ways in which a user's function can come by a number, and so in which an edit can change it.

Each has code that defines `level()`, and the files and variables that this needs. In all of them,
VALUE stands for the number, and OWN for a name that no other kind uses.
"""

import gzip
import os
import pickle
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

HEAD = """
import configparser, contextlib, csv, dataclasses, enum, functools, glob, gzip, importlib, io, json
import os, pickle, runpy, sqlite3, subprocess, sys, tempfile, threading, tomllib, typing, zipfile
from pathlib import Path
import numpy as np, pandas as pd, pyarrow.csv, yaml
"""
TAIL = """
def OWN(replicate):
    return replicate.rng.random() * float(level())

def make(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "y": rng.poisson(20 * float(level()) * np.exp(x / 3))}
"""


class Kind(NamedTuple):
    code: str
    files: dict = {}  # noqa: RUF012 (nothing changes it)
    variables: dict = {}  # noqa: RUF012
    is_seen: bool = True  # or only computing a replicate again can show the edit


def returning(expression, before="", **others):
    return Kind(f"{before}\ndef level():\n    return {expression}", **others)


def database(path, value):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"pragma user_version = {round(100 * value)}")


def archive(path, value):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("level", str(value))


def link(path, value):
    path.with_name(f"{path.name}{value}").write_text(str(value))
    path.unlink(missing_ok=True)
    path.symlink_to(f"{path.name}{value}")


def with_its_old_time(path, value):
    path.write_text(f"{value:.3f}")
    os.utime(path, (10**9, 10**9))


def entries(path, value):
    path.mkdir(exist_ok=True)
    for old in path.iterdir():
        old.unlink()
    (path / str(value)).touch()


def unless_one(path, value):
    path.unlink(missing_ok=True)
    if value != 1:
        path.write_text(str(value))


def program(path, value):
    path.write_text(f"#!/bin/sh\necho {value}")
    path.chmod(0o755)


TEXT = {"OWN.txt": "VALUE"}
TABLE = {"OWN.csv": "level\nVALUE"}
HELPER = {"OWN_helper.py": "LEVEL = VALUE\ndef get():\n    return LEVEL"}
SCRIPT = {"OWN.sh": "echo VALUE"}
SET = {"OWN": "VALUE"}
READ = "Path('OWN.txt').read_text()"

CODE = {
    "literal": returning("VALUE"),
    "global": returning("LEVEL", "LEVEL = VALUE"),
    "default": Kind("def level(value=VALUE):\n    return value"),
    "closure": Kind("level = (lambda value: lambda: value)(VALUE)"),
    "partial": Kind("level = functools.partial(float, VALUE)"),
    "named_partial": Kind(
        "def f(k):\n    return k\n"
        "level = functools.update_wrapper(functools.partial(f, k=VALUE), f)"
    ),
    "class": returning("A.level", "class A:\n    level = VALUE"),
    "named_tuple": returning("A().level", "class A(typing.NamedTuple):\n    level: float = VALUE"),
    "dataclass": returning("A().x", "@dataclasses.dataclass\nclass A:\n    x: float = VALUE"),
    "enum": returning("A.LEVEL.value", "class A(enum.Enum):\n    LEVEL = VALUE"),
    "attribute": returning("f.level", "def f():\n    pass\nf.level = VALUE"),
    "array": returning("LEVELS[1]", "LEVELS = np.array([0, VALUE])"),
    "cached": Kind("@functools.cache\ndef level():\n    return VALUE"),
    "vectorized": returning("f(1)", "f = np.vectorize(lambda x: x * VALUE)"),
    "by_name": returning("globals()['LEVEL']", "LEVEL = VALUE"),
}
MODULES = {
    "neighbour": returning("OWN_helper.get()", "import OWN_helper", files=HELPER),
    "late": Kind("def level():\n    import OWN_helper\n    return OWN_helper.get()", HELPER),
    "early_and_late": Kind(
        "import OWN_helper\ndef level():\n    from OWN_helper import get\n    return get()", HELPER
    ),
    "itself": Kind("LEVEL = VALUE\ndef level():\n    from OWN_code import LEVEL\n    return LEVEL"),
    "import_module": returning("importlib.import_module('OWN_helper').get()", files=HELPER),
    "import_module_again": returning(
        "importlib.import_module('OWN_helper').get()", "import OWN_helper", files=HELPER
    ),
    "dunder_import": returning("__import__('OWN_' + 'helper').LEVEL", files=HELPER),
    "late_path": Kind(
        "def level():\n    sys.path.append('OWN')\n    import OWN_far\n    return OWN_far.LEVEL",
        {"OWN/OWN_far.py": "LEVEL = VALUE"},
    ),
    "other_path": returning(
        "OWN_far.LEVEL",
        "sys.path.append('OWN-VALUE')\nimport OWN_far",
        files={"OWN-VALUE/OWN_far.py": "LEVEL = VALUE"},
    ),
    "run_path": returning("runpy.run_path('OWN_helper.py')['LEVEL']", files=HELPER),
    "eval": returning(f"eval({READ})", files=TEXT),
}
FILES = {
    "read_text": returning(READ, files=TEXT),
    "at_import": returning("LEVEL", f"LEVEL = {READ}", files=TEXT),
    "beside": returning("Path(__file__).with_name('OWN.txt').read_text()", files=TEXT),
    "loop": Kind("def level():\n    for line in open('OWN.txt'):\n        return line", TEXT),
    "descriptor": returning("os.fdopen(os.open('OWN.txt', os.O_RDONLY)).read()", files=TEXT),
    "for_update": returning("open('OWN.txt', 'r+').read()", files=TEXT),
    "cached_file": Kind(f"@functools.lru_cache\ndef level():\n    return {READ}", TEXT),
    "in_a_thread": Kind(
        f"def level():\n    got = []\n    t = threading.Thread(target=lambda: got.append({READ}))\n"
        "    t.start()\n    t.join()\n    return got[0]",
        TEXT,
    ),
    "yaml": returning("yaml.safe_load(open('OWN.txt'))", files=TEXT),
    "json": returning("json.load(open('OWN.txt'))", files=TEXT),
    "toml": returning("tomllib.load(open('OWN.toml', 'rb'))['a']", files={"OWN.toml": "a = VALUE"}),
    "ini": Kind(
        "def level():\n    c = configparser.ConfigParser()\n    c.read('OWN.ini')\n"
        "    return c['a']['b']",
        {"OWN.ini": "[a]\nb = VALUE"},
    ),
    "loadtxt": returning("np.loadtxt('OWN.txt')", files=TEXT),
    "npy": returning("np.load('OWN.npy')", files={"OWN.npy": np.save}),
    "read_csv": returning("pd.read_csv('OWN.csv')['level'][0]", files=TABLE),
    "pickle": returning(
        "pickle.load(open('OWN.bin', 'rb'))",
        files={"OWN.bin": lambda path, x: path.write_bytes(pickle.dumps(x))},
    ),
    "gzip": returning(
        "gzip.open('OWN.gz').read()",
        files={"OWN.gz": lambda path, x: path.write_bytes(gzip.compress(b"%f" % x, mtime=0))},
    ),
    "zip": returning("zipfile.ZipFile('OWN.zip').read('level')", files={"OWN.zip": archive}),
    "sqlite": returning(
        "sqlite3.connect('OWN.db').execute('pragma user_version').fetchone()[0] / 100",
        files={"OWN.db": database},
    ),
    "symlink": returning(READ, files={"OWN.txt": link}),
    "same_size_and_time": returning(READ, files={"OWN.txt": with_its_old_time}),
    "listing": returning("os.listdir('OWN')[0]", files={"OWN": entries}),
    "glob": returning("Path(glob.glob('OWN/*')[0]).name", files={"OWN": entries}),
    "optional": Kind(
        f"def level():\n    with contextlib.suppress(OSError):\n        return {READ}\n"
        "    return 1",
        {"OWN.txt": unless_one},
    ),
}
VARIABLES = {
    "environ": returning("os.environ['OWN']", variables=SET),
    "by_a_variable": returning("os.environ[NAME]", "NAME = 'OWN'", variables=SET),
    "by_a_helper": returning("get('OWN')", "def get(x):\n    return os.getenv(x)", variables=SET),
    "bare_environ": returning("environ.get('OWN')", "from os import environ", variables=SET),
    "copied": returning("dict(os.environ)['OWN']", variables=SET),
    "expanded": returning("os.path.expandvars('$OWN')", variables=SET),
    "variable_at_import": returning("LEVEL", "LEVEL = os.getenv('OWN')", variables=SET),
    "set_default": returning("os.environ['OWN']", "os.environ.setdefault('OWN', 'VALUE')"),
    "names_a_file": returning(
        "open(os.environ['OWN']).read()",
        files={"OWN-VALUE.txt": "VALUE"},
        variables={"OWN": "OWN-VALUE.txt"},
    ),
}
PROGRAMS = {
    "script": returning("subprocess.check_output(['sh', 'OWN.sh'])", files=SCRIPT),
    "shell": returning("os.popen('sh OWN.sh | cat').read()", files=SCRIPT),
    "elsewhere": returning(
        "subprocess.check_output(['sh', 'run.sh'], cwd='OWN')", files={"OWN/run.sh": "echo VALUE"}
    ),
    "executable": returning("subprocess.check_output('./OWN.sh')", files={"OWN.sh": program}),
    "on_path": returning("subprocess.check_output('OWN')", files={"bin/OWN": program}),
    "through_a_temporary_file": Kind(
        "def level():\n    with tempfile.TemporaryDirectory() as folder:\n"
        "        os.system(f'sh OWN.sh > {folder}/out')\n"
        "        return Path(folder, 'out').read_text()",
        SCRIPT,
    ),
    "through_an_output_file": Kind(
        "def level():\n    os.system(f'sh OWN.sh > OWN.{os.getpid()}')\n"
        "    return Path(f'OWN.{os.getpid()}').read_text()",
        SCRIPT,
    ),
}
UNSEEN = {
    "parquet": returning(
        "pd.read_parquet('OWN.parquet')['a'][0]",
        files={"OWN.parquet": lambda path, x: pd.DataFrame({"a": [x]}).to_parquet(path)},
    ),
    "compiled_reader": returning("pyarrow.csv.read_csv('OWN.csv')[0][0].as_py()", files=TABLE),
    "a_scripts_file": returning(
        "os.popen('sh OWN.sh').read()", files=TEXT | {"OWN.sh": "cat OWN.txt"}
    ),
    "a_programs_variable": returning("os.popen('echo $OWN').read()", variables=SET),
    "a_link_itself": returning("os.readlink('OWN.txt').split('txt')[1]", files={"OWN.txt": link}),
    "exists": returning(
        f"{READ} if os.path.exists('OWN.txt') else 1", files={"OWN.txt": unless_one}
    ),
}
KINDS = CODE | MODULES | FILES | VARIABLES | PROGRAMS
KINDS |= {name: kind._replace(is_seen=False) for name, kind in UNSEEN.items()}


def edit(name, value, monkeypatch):
    """Give a kind this value. Return the file that has its test, `own_NAME`, and `make`."""

    def filled(text):
        return text.replace("OWN", f"own_{name}").replace("VALUE", str(value))

    kind = KINDS[name]
    for file, content in (kind.files | {"OWN_code.py": HEAD + kind.code + TAIL}).items():
        path = Path(filled(file))
        path.parent.mkdir(exist_ok=True)
        if callable(content):
            content(path, value)
        else:
            path.write_text(filled(content))
    for variable, content in kind.variables.items():
        monkeypatch.setenv(filled(variable), filled(content))
    return filled("OWN_code.py")
