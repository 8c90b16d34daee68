"""What diarisation is unsure of, as warnings that name the remedy."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xsep.core import blocks

MOST_SENTENCES = 7
_CONTRADICTED = 0.25  # of the evidence, past which turns are not those of this recording


class Doubts(NamedTuple):
    """These variables of `located`, as plain arrays."""

    same_as: np.ndarray
    certainty: np.ndarray
    mixed: np.ndarray
    moved_at: np.ndarray
    missed: np.ndarray
    outside_turns: np.ndarray

    @classmethod
    def inputs(cls, located: xr.Dataset) -> list[blocks.Input]:
        """None for a `located` of the user's own that lacks them."""
        if not all(name in located for name in cls._fields):
            return []
        return [(located[name], "source" * (name in cls._fields[:3])) for name in cls._fields]

    @property
    def wrong_turns(self) -> bool:
        told = not np.isnan(self.outside_turns)
        alike = 2 * np.count_nonzero(self.same_as) > len(self.same_as)
        return bool(told and (self.outside_turns > _CONTRADICTED or alike))

    def sentences(self) -> list[str]:
        if self.wrong_turns:
            return [
                "the turns do not fit the sound, so the outputs cannot be trusted; check that "
                "--turns belongs to this recording and starts when it does, or leave it out"
            ]
        said = [
            f"sources {first} and {second} may be one person; listen to both, and if they are, "
            f"join them with: xsep edit DIR --merge {first},{second}"
            for second, first in enumerate(self.same_as.tolist(), 1)
            if first
        ][: MOST_SENTENCES - 3]
        if self.moved_at > 0:
            said.append(
                f"the recorder seems to have moved at about {self.moved_at:.0f} s; people were "
                "followed across the move by their voices, so check that none has changed file"
            )
        if self.mixed.any():
            said.append(
                f"source {self.mixed.argmax() + 1} may hold two sounds that are alike, close "
                f"together or on the move; listen to it, and if it does, try "
                f"--sources {len(self.mixed) + 1}"
            )
        elif self.missed > 0:
            said.append(
                "there may be one more source, too faint to be sure of; to have it, try "
                f"--sources {len(self.certainty) + 1}"
            )
        if 0 < (unheard := np.count_nonzero(self.certainty == 0)) < len(self.certainty):
            said.append(
                f"{unheard} of the {len(self.certainty)} sources asked for could not be told "
                "apart, so each is only what the others left; lower --sources, or say where they "
                "are with --azimuths or --turns"
            )
        return said
