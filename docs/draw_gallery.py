"""Draw the pictures of gallery.md again, by running its examples in the folder of images."""

import re
from contextlib import chdir
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
DOCS = Path(__file__).resolve().parent
page = (DOCS / "gallery.md").read_text("utf-8")

with chdir(DOCS / "images"):
    for code in re.findall(r"^```python\n(.*?)^```$", page, re.M | re.S):
        exec(compile(code, "gallery.md", "exec"), {"__name__": "example"})
