"""The manual's examples. `python tests/pages.py PAGE...` writes their output and pictures anew.

A block of Python may be followed by a block of the text that it prints, and then by a picture.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n.*?```\n)?"
    r"(?=\n!\[[^\n]*\]\((?P<picture>pictures/.*?)\))?",
    re.S,
)


def with_fresh_output(page, draw=False):
    """The page's text, with what its examples print now."""
    names = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example["code"], names)
        assert not example["picture"] or plt.get_fignums(), example["picture"]
        if draw and example["picture"]:
            plt.savefig(page.parent / example["picture"], dpi=100, bbox_inches="tight")
        plt.close("all")
        printed = output.getvalue()
        return f"```python\n{example['code']}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in map(Path, sys.argv[1:]):
        page.write_text(with_fresh_output(page, draw=True), encoding="utf-8")
