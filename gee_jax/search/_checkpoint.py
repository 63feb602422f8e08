"""The checkpoint file of a search: the outcome of each finished round."""

import json
import os
from typing import Any

import numpy as np

from gee_jax._files import PathLike, check_version, check_writable, read_text, write_text
from gee_jax.search._optimise import Outcome
from gee_jax.search._recipe import Recipe

FORMAT = "gee-jax search checkpoint"
VERSION = 1
_MAX_BYTES = 1 << 30
# The whole file is written once this share of the rounds is new. All writes together are then ten
# times its size, and a killed search loses no more than that share.
_UNSAVED_SHARE = 0.1
# What a checkpoint from before these fields of a recipe stands for.
_IMPLIED = {"linear_orders": [], "independent": False, "companion": "", "freeze_companion": True}
_IMPLIED |= {"start": "", "periods": 0.0}


def identity_of(recipe: Recipe, *ignored: str) -> dict[str, Any]:
    """The fields of a recipe that decide the outcome of its rounds."""
    unused = {"name", "pick", "problems", "finalists", *ignored}
    return {key: value for key, value in recipe.as_dict().items() if key not in unused}


class Checkpoint:
    """The finished rounds, kept in a file if there is a path. `identity` names the search."""

    def __init__(self, path: PathLike | None, identity: dict[str, Any], unknowns: int) -> None:
        self._path, self._identity = path, json.loads(json.dumps(identity))
        self.rounds: dict[int, Outcome] = {}
        self._unsaved = 0
        if path is not None:
            check_writable(path)
            if os.path.exists(path):
                self._read(path, unknowns)

    def _read(self, path: PathLike, unknowns: int) -> None:
        damaged = f"{path} is no whole search checkpoint. Delete it, or give another path."
        try:
            fields = json.loads(read_text(path, _MAX_BYTES))
        except (json.JSONDecodeError, RecursionError):
            raise ValueError(damaged) from None
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise ValueError(damaged)
        check_version(fields.get("version"), VERSION, str(path))
        stored = fields.get("search")
        if not isinstance(stored, dict):
            raise ValueError(damaged)
        for key, value in (_IMPLIED | stored).items():
            if self._identity.get(key) != value:
                raise ValueError(
                    f"{path} belongs to another search: there {key} is {value!r:.60}, and here "
                    f"{self._identity.get(key)!r:.60}. Delete it, or give another checkpoint path."
                )
        try:
            for index, arrays in fields["rounds"].items():
                x, residual, score = (np.array(a, float) for a in arrays)
                count = len(x)
                self.rounds[int(index)] = Outcome(
                    x.reshape(count, unknowns), residual.reshape(count), score.reshape(count)
                )
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(damaged) from None

    def add(self, index: int, outcome: Outcome) -> None:
        """Keep one more round."""
        self.rounds[index] = outcome
        self._unsaved += 1
        if self._unsaved >= _UNSAVED_SHARE * len(self.rounds):
            self.save()

    def save(self) -> None:
        """Bring the file up to date."""
        if self._path is not None and self._unsaved:
            rounds = {i: [a.tolist() for a in arrays] for i, arrays in self.rounds.items()}
            fields = {"format": FORMAT, "version": VERSION, "search": self._identity}
            write_text(self._path, json.dumps(fields | {"rounds": rounds}))
        self._unsaved = 0
