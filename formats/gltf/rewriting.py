"""glTF in, glTF out: only the animations' data changes. Needs no Blender."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from ...core.base.report import Notes
from ...core.base.settings import SimplifySettings
from ...core.rig.affine import ORIGIN
from ...core.rig.kinematics import world_matrices
from ...core.rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE
from ..clips import IGNORED_TANGENTS, AnimationFile, Request, SaveBeside
from ..errors import FileError
from .animations import Channel, GltfClip, is_constant
from .document import Document, Entry
from .packing import Packer
from .samplers import CUBIC, SCALE, TRANSLATION, WEIGHTS, Sampler, check_readable, frame_rate_of
from .skeleton import KINDS, GltfSkeleton, Target

# Of the bound, for all such changes along one limb, added in squares. Planted feet have a fifth of it.
RESTING_SHARE = 0.08
# A bone is taken to carry vertices this many skin distances beyond the joints below it.
SKIN_REACH = 6


def near_rest(skeleton: GltfSkeleton, channels: list[Channel], request: Request) -> set[Target]:
    """The bones' translations and scales that hold only the noise of a bake, and can be put at rest.

    Each such channel costs as much JSON as some twenty keys.
    """
    settings, bones = request.settings, np.flatnonzero(skeleton.is_bone)
    if not (isinstance(settings, SimplifySettings) and len(bones)):
        return set()
    nodes, indices = skeleton.build(set(), set(skeleton.order), {})
    worlds = dict(zip(indices, world_matrices(nodes, np.zeros((0, 1)))[..., 0], strict=True))
    origins = np.array([worlds[node][:, ORIGIN] for node in range(len(skeleton.names))])
    owners = np.array([skeleton.places[bone].owner for bone in bones])
    size = min(np.ptp(origins[bones][owners == owner], axis=0).max() for owner in set(owners))
    budget = RESTING_SHARE * request.scale * (settings.max_distance or DISTANCE_PER_SIZE * size)
    if (settings.measure, settings.target) != ("WORLD", "ERROR") or not size:
        return set()

    # How far each would move a point, at most.
    moves: dict[Target, float] = {}
    below = cache(lambda node: sorted(skeleton.below({node})))
    for (node, path), sampler in ((channel.target, channel.source) for channel in channels):
        if skeleton.is_bone[node] and path in (TRANSLATION, SCALE):
            change = np.linalg.norm(sampler.values - (rest := skeleton.rest(node, path)), axis=1).max()
            if sampler.tangents is not None:
                change += np.abs(sampler.tangents).max() * np.diff(sampler.times).max(initial=0)
            if path == TRANSLATION:
                change *= np.linalg.norm(worlds[skeleton.parents[node]][:, :ORIGIN], axis=0).max()
            else:
                reach = np.linalg.norm(origins[below(node)] - origins[node], axis=1).max()
                change *= (reach + SKIN_REACH * SKIN_PER_SIZE * size) / max(np.abs(rest).min(), 1e-30)
            moves[node, path] = max(moves.get((node, path), 0), change)

    chosen, squares = set(), np.zeros(len(origins))
    for target in sorted(moves, key=moves.__getitem__):
        if squares[below(target[0])].max() + moves[target] ** 2 <= budget**2:
            squares[below(target[0])] += moves[target] ** 2
            chosen.add(target)
    return chosen


class GltfFile(AnimationFile):
    kind = "glTF"
    skeleton: GltfSkeleton
    clips: list[GltfClip]

    def __init__(self, document: Document, request: Request, notes: Notes) -> None:
        self.document = document
        document.files()
        animations = document.entries("animations")
        for sampler in (sampler for animation in animations for sampler in animation["samplers"]):
            check_readable(document, sampler)
        self.skeleton = GltfSkeleton(document, notes)
        channels = [self._channels(animation) for animation in animations]
        self.rate = request.fps or frame_rate_of([c.source.times for found in channels for c in found])
        self.packer = Packer(document)
        self._open_clips(channels, request)

    def set_clips(self, clips: dict[str, list[tuple[int, Sampler]]], request: Request) -> None:
        animations, channels = [], []
        for name, samplers in clips.items():
            found = [
                Channel({"sampler": at, "target": {"node": node, "path": s.path}}, node, s.as_stored(), True)
                for at, (node, s) in enumerate(samplers)
            ]
            entries = [channel.entry for channel in found]
            animations.append({"name": name, "samplers": [{} for _ in found], "channels": entries})
            channels.append(found)
        if animations:
            self.packer.json["animations"] = animations
        self._open_clips(channels, request)

    def store(self) -> None:
        self._drop_channels_at_rest()
        for clip, animation in zip(self.clips, self._animations, strict=True):
            _keep_range(clip)
            self._write(clip, animation)
            if any(channel.result and channel.result.interpolation == CUBIC for channel in clip.channels):
                clip.notes.add(f"Blender and Godot {IGNORED_TANGENTS}")

    def encode(self, suffix: str, stem: str, save_beside: SaveBeside, notes: Notes) -> bytes:
        return self.packer.glb(notes) if suffix == ".glb" else self.packer.gltf(stem, save_beside, notes)

    def _open_clips(self, channels: list[list[Channel]], request: Request) -> None:
        self.request = request.for_files(vector_keys=True)
        self._animations = self.packer.json.get("animations", [])
        resting = near_rest(self.skeleton, [channel for found in channels for channel in found], self.request)
        self.clips = []
        for number, (animation, found) in enumerate(zip(self._animations, channels, strict=True)):
            name = str(animation.get("name", f"animation {number}"))
            self.clips.append(GltfClip(name, found, self, resting))
            if len(found) < len(animation["channels"]):
                fate = "left out of a loop" if request.makes_loops else "left alone"
                self.clips[-1].notes.add(f"channels that target no node's transform or weights are {fate}")

    def _channels(self, animation: Entry) -> list[Channel]:
        """Those that move a node."""
        channels, samplers = [], animation["samplers"]
        users = Counter(entry["sampler"] for entry in animation["channels"])
        for entry in animation["channels"]:
            number, node, path = entry["sampler"], entry["target"].get("node"), entry["target"]["path"]
            if type(number) is not int or not 0 <= number < len(samplers):
                raise FileError(f"a channel names sampler {str(number)[:20]} of only {len(samplers)}")
            if node is None or path not in KINDS:
                continue
            self.document.entry("nodes", node)
            source = Sampler.read(self.document, samplers[number], path)
            if path == WEIGHTS and source.values.shape[1] != len(self.skeleton.rest(node, path)):
                raise FileError(f"the weights of {self.skeleton.places[node]} do not match its morph targets")
            channels.append(Channel(entry, node, source, is_free=users[number] == 1))
        if len({channel.target for channel in channels}) < len(channels):
            raise FileError("an animation has two channels with the same target")
        return channels

    def _drop_channels_at_rest(self) -> None:
        """Players leave alone what a clip does not mention, so a target goes only if no clip needs it."""
        needed = set()
        for clip, animation in zip(self.clips, self._animations, strict=True):
            for channel in clip.channels:
                entry = channel.entry
                names = {*entry, *entry["target"], *animation["samplers"][entry["sampler"]]}
                is_plain = channel in clip.chosen and names.isdisjoint({"extras", "extensions"})
                if not is_plain or not is_constant(channel.result, self.skeleton.rest(*channel.target)):
                    needed.add(channel.target)
        for clip in self.clips:
            unneeded = [channel for channel in clip.channels if channel.target not in needed]
            # An animation must have a channel, and one that lasts as long as it does.
            anchors = _anchors(clip, [c for c in clip.channels if c.target in needed] + unneeded)
            for channel in unneeded:
                channel.result = channel.result if channel in anchors else None

    def _write(self, clip: GltfClip, animation: Entry) -> None:
        channels = {channel.entry["sampler"]: channel for channel in clip.channels}
        samplers, numbers = list[Entry](), {}
        for number, entry in enumerate(animation["samplers"]):
            channel = channels.get(number)
            if channel and not channel.result:
                continue
            if channel and channel.is_free:
                entry.pop("interpolation", None)
                entry |= channel.result.write(self.packer)
            else:
                for end in ("input", "output"):
                    normalized = bool(self.document.entry("accessors", entry[end]).get("normalized"))
                    entry[end] = self.packer.add(self.document.stored(entry[end]), end == "input", normalized)
            numbers[number] = len(samplers)
            samplers.append(entry)
        animation["samplers"] = samplers
        kept = [entry for entry in animation["channels"] if entry["sampler"] in numbers]
        animation["channels"] = [entry | {"sampler": numbers[entry["sampler"]]} for entry in kept]


def _anchors(clip: GltfClip, channels: list[Channel]) -> list[Channel]:
    """The first of some channels whose source begins with the clip, and the first that ends with it."""
    ends = (0, clip.start), (-1, clip.end)
    found = [[channel for channel in channels if channel.source.times[end] == time] for end, time in ends]
    return [alike[0] for alike in found if alike]


def _keep_range(clip: GltfClip) -> None:
    """A clip lasts until its last key, so one constant may need a second."""
    kept = [channel for channel in clip.channels if channel.result]
    if kept and max(channel.result.times[-1] for channel in kept) < clip.end:
        channel = _anchors(clip, kept)[-1]
        times = np.unique([channel.result.times[0], clip.end])
        channel.result = replace(channel.result.only(np.zeros(2, np.intp)), times=times)
