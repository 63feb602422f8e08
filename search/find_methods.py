"""Find the catalogue's methods again from their recipes: `python search/find_methods.py gee3`.

With no name it runs every recipe. A run that was stopped resumes from its checkpoint.
"""

import argparse
from pathlib import Path

import gee_jax as gee
from gee_jax.search import find_method, load_recipe

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="recipes in this folder, without .toml")
    parser.add_argument("--out", type=Path, default=HERE / "found", help="the folder to write to")
    options = parser.parse_args()
    recipes = {path.stem: path for path in sorted(HERE.glob("*.toml"))}
    if unknown := set(options.names) - recipes.keys():
        parser.error(f"there is no recipe {unknown.pop()!r}. Choose from: {', '.join(recipes)}.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or recipes:
        checkpoint = options.out / f"{name}.checkpoint"
        result = find_method(load_recipe(recipes[name]), checkpoint=checkpoint, progress=True)
        gee.save_method(result.method, options.out / f"{name}.json")
        print(f"{name}\n{result}")
