"""Remake the pictures of the manual: all of them, or those that are named.

A picture of the gallery gets its thumbnail too. The name "thumbnails" remakes only those.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from . import IMAGES
from .images import joined, save_small
from .recipes import all_recipes
from .thumbnails import entries, write_thumbnail


def main(argv: Sequence[str] | None = None) -> int:
    recipes = all_recipes()
    known = [Path(image).stem for recipe in recipes for image in recipe.images] + ["thumbnails"]
    parser = argparse.ArgumentParser(prog="make_figures.py", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument(
        "-o", "--output", type=Path, default=IMAGES, metavar="DIR", help="default: docs/images"
    )
    arguments = parser.parse_args(argv)
    wanted = [Path(name).stem for name in arguments.names] or known
    for name in wanted:
        if name not in known:
            parser.error(f"there is no picture {name!r}: choose from {', '.join(known)}")

    arguments.output.mkdir(parents=True, exist_ok=True)
    for recipe in recipes:
        chosen = [image for image in recipe.images if Path(image).stem in wanted]
        if not chosen:
            continue
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as directory:
            plots = dict(zip(recipe.images, recipe.draw(Path(directory)), strict=True))
            for image in chosen:
                save_small(joined(plots[image]), arguments.output / image)
        print(f"wrote {', '.join(chosen)} in {time.perf_counter() - started:.0f} s", flush=True)
    if arguments.output == IMAGES:
        for entry in entries():
            if {entry.deck, "thumbnails"} & set(wanted):
                write_thumbnail(entry)
    return 0
