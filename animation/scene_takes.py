"""A take in the pipeline, together with where it came from in Blender's data."""

from dataclasses import dataclass

import numpy as np
from bpy.types import ID, Object

from ..core.solver.problem import Problem
from .dependency_groups import DependencyGroup
from .layers import is_playing, on_whole_frames, strips_playing
from .sources import Source
from .users import Users, strip_of, time_map
from .versions import Channels


@dataclass(eq=False)
class SceneTake:
    sources: list[Source]  # the F-curve behind each row
    owners: list[ID]  # the users of the first curve
    problem: Problem
    group: DependencyGroup | None
    players: dict[Channels, list[ID]]  # the data-blocks on which the editable curves show in the scene

    @property
    def time_map(self) -> tuple[float, float]:
        """The scale and offset that take action time to scene time."""
        return time_map(strip_of(self.owners[0], self.sources[0].channels) if self.owners else None)

    @property
    def all_players(self) -> list[ID]:
        return [owner for owners in self.players.values() for owner in owners]

    @property
    def objects(self) -> list[Object]:
        """Those that Blender has to evaluate to show the take."""
        players = [owner for owner in self.all_players if isinstance(owner, Object)]
        return self.group.objects if self.group else players

    @property
    def skins(self) -> list[Object]:
        """The meshes that its armatures deform."""
        return [obj for obj in self.group.skins if obj.type == "MESH"] if self.group else []

    def scene_times(self) -> np.ndarray:
        """Where the take's whole frames play, and every scene frame that its strips cover."""
        times = self.problem.prepared.take.times
        frames, found = times[times % 1 == 0], [np.empty(0)]
        for channels, owners in self.players.items():
            for owner in owners:
                strips = strips_playing(owner, channels)
                for strip in strips:
                    scale, offset = time_map(strip)
                    found += [frames * scale + offset, np.arange(np.ceil(strip.frame_start), strip.frame_end)]
                found += [] if strips else [frames]
        return np.concatenate(found)

    def is_bounded_at(self, times: np.ndarray) -> np.ndarray:
        """Which scene times show the take on whole frames. Between those only a looser bound applies."""
        bounded = np.ones(len(times), bool)
        for channels, owners in self.players.items():
            for owner in owners:
                bounded &= on_whole_frames(owner, channels, times)
        take, (scale, offset) = self.problem.prepared.take, self.time_map
        if any(curve.cycle and np.ptp(take.times[list(curve.extent)]) % 1 for curve in take.curves):
            action_times = (times - offset) / scale
            bounded &= (action_times >= take.times[0]) & (action_times <= take.times[-1])
        return bounded


def players_of(sources: list[Source], users: Users) -> dict[Channels, list[ID]]:
    edited = dict.fromkeys(source.channels for source in sources if source.editable)
    return {
        channels: [owner for owner in users.of(channels) if is_playing(owner, channels)]
        for channels in edited
    }
