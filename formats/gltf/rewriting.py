"""glTF in, glTF out: only the animations' data changes. Needs no Blender.

Baking leaves such noise on most bones. Each of their channels costs as much JSON as some twenty keys.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.settings import SimplifySettings
from ...core.rig.affine import ORIGIN
from ...core.rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE
from ..clips import NO_PARENT, Request
from ..errors import FileError, well_formed
from ..reducing import Reduced, fit_clips, settings_for_files, summarise_clips
from .animations import Channel, GltfClip, is_constant
from .document import Document, Entry
from .packing import Packer
from .samplers import CUBIC, SCALE, TRANSLATION, WEIGHTS, Sampler, check_readable, frame_rate_of
from .skeleton import KINDS, Skeleton, Target

# Of the bound, for all such changes along one limb, added in squares. Planted feet have a fifth of it.
RESTING_SHARE = 0.08
# A bone is taken to carry vertices this many skin distances beyond the joints below it.
SKIN_REACH = 6


def near_rest(skeleton: Skeleton, sources: list[tuple[Target, Sampler]], request: Request) -> set[Target]:
    settings, hierarchy = request.settings, skeleton.hierarchy
    bones = [node for node in hierarchy.order() if hierarchy.is_bone[node]]
    if not (
        isinstance(settings, SimplifySettings)
        and (settings.measure, settings.target) == ("WORLD", "ERROR")
        and bones
    ):
        return set()
    worlds = skeleton.rest_worlds()
    origins = np.array([worlds[node][:, ORIGIN] for node in range(len(hierarchy.names))])
    owners = np.array([skeleton.places[bone].owner for bone in bones])
    size = min(np.ptp(origins[bones][owners == owner], axis=0).max() for owner in set(owners))
    budget = RESTING_SHARE * request.scale * (settings.max_distance or DISTANCE_PER_SIZE * size)

    changes: dict[Target, float] = {}
    for (node, path), sampler in sources:
        if hierarchy.is_bone[node] and path in (TRANSLATION, SCALE):
            change = np.linalg.norm(sampler.values - skeleton.rest(node, path), axis=1).max()
            if sampler.tangents is not None:
                change += np.abs(sampler.tangents).max() * np.diff(sampler.times).max(initial=0)
            changes[node, path] = max(changes.get((node, path), 0), change)
    below = {node: sorted(hierarchy.below({node})) for node, _ in changes}
    for node, path in changes:
        if path == TRANSLATION:
            parent = hierarchy.parents[node]
            changes[node, path] *= (
                1 if parent == NO_PARENT else np.linalg.norm(worlds[parent][:, :ORIGIN], axis=0).max()
            )
        else:
            reach = (
                np.linalg.norm(origins[below[node]] - origins[node], axis=1).max()
                + SKIN_REACH * SKIN_PER_SIZE * size
            )
            changes[node, path] *= reach / max(np.abs(skeleton.rest(node, path)).min(), 1e-30)

    chosen, squares = set(), np.zeros(len(origins))
    for target in sorted(changes, key=changes.__getitem__) if size else ():
        if squares[below[target[0]]].max() + changes[target] ** 2 <= budget**2:
            squares[below[target[0]]] += changes[target] ** 2
            chosen.add(target)
    return chosen


class GltfRewriter:
    def __init__(self, document: Document, request: Request, notes: Notes) -> None:
        """Reads and checks all that the fit and the writing will need."""
        self._document, self._notes = document, notes
        self._request = request = replace(request, settings=settings_for_files(request.settings, True))
        with well_formed("glTF"):
            document.files()
            animations = document.entries("animations")
            for sampler in (sampler for animation in animations for sampler in animation["samplers"]):
                check_readable(document, sampler)
            self._skeleton = Skeleton(document, request.bone_lengths, notes)
            channels = [self._channels(animation) for animation in animations]
            self._rate = request.fps or frame_rate_of([c.source.times for found in channels for c in found])
            resting = near_rest(
                self._skeleton, [(c.target, c.source) for found in channels for c in found], request
            )
            self._clips = [
                GltfClip(
                    str(animation.get("name", f"animation {number}")),
                    found,
                    self._skeleton,
                    request,
                    self._rate,
                    resting,
                )
                for number, (animation, found) in enumerate(zip(animations, channels, strict=True))
            ]
            self._rests = {c.target: self._skeleton.rest(*c.target) for found in channels for c in found}
            self.packer = Packer(document)

    def reduce(self) -> Work[Reduced]:
        """Afterwards `packer` can give the new file."""
        fitted = yield from fit_clips([*self._clips], self._request, self._notes)
        self._drop_channels_at_rest()
        with well_formed("glTF"):
            for clip, animation in zip(self._clips, self.packer.json.get("animations", []), strict=True):
                _keep_range(clip)
                self._write(clip, animation)
                if any(channel.result and channel.result.interpolation == CUBIC for channel in clip.channels):
                    self._notes.add(
                        "Blender and Godot ignore the tangents of the cubic keys in", f'"{clip.name}"'
                    )
        return summarise_clips(fitted, self._notes, self._rate)

    def _channels(self, animation: Entry) -> list[Channel]:
        """Those that move a node."""
        channels, samplers = [], animation["samplers"]
        users = Counter(entry["sampler"] for entry in animation["channels"])
        for entry in animation["channels"]:
            number, node, path = entry["sampler"], entry["target"].get("node"), entry["target"]["path"]
            if type(number) is not int or not 0 <= number < len(samplers):
                raise FileError(
                    f"a channel names sampler {str(number)[:20]}, and its animation has {len(samplers)}"
                )
            if node is None or path not in KINDS:
                self._notes.add("channels that target no node's transform or weights are left alone")
                continue
            self._document.entry("nodes", node)
            source = Sampler.read(self._document, samplers[number], path)
            if path == WEIGHTS and source.values.shape[1] != len(self._skeleton.rest(node, path)):
                raise FileError(
                    f"the weights of {self._skeleton.places[node]} do not match its morph targets"
                )
            channels.append(Channel(entry, node, source, is_free=users[number] == 1))
        if len({channel.target for channel in channels}) < len(channels):
            raise FileError("an animation has two channels with the same target")
        return channels

    def _drop_channels_at_rest(self) -> None:
        """Players leave alone what a clip does not mention, so a target goes only if no clip needs it."""
        needed = set()
        for clip, animation in zip(self._clips, self._document.entries("animations"), strict=True):
            for channel in clip.channels:
                parts = (
                    channel.entry,
                    channel.entry["target"],
                    animation["samplers"][channel.entry["sampler"]],
                )
                is_plain = channel in clip.chosen and not any(
                    {"extras", "extensions"} & set(part) for part in parts
                )
                if not is_plain or not is_constant(channel.result, self._rests[channel.target]):
                    needed.add(channel.target)
        for clip in self._clips:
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
                entry |= {
                    end: self.packer.add(self._document.stored(entry[end]), end == "input")
                    for end in ("input", "output")
                }
            numbers[number] = len(samplers)
            samplers.append(entry)
        animation["samplers"] = samplers
        animation["channels"] = [
            entry | {"sampler": numbers[entry["sampler"]]}
            for entry in animation["channels"]
            if entry["sampler"] in numbers
        ]


def _anchors(clip: GltfClip, channels: list[Channel]) -> list[Channel]:
    """The first of some channels whose source begins with the clip, and the first that ends with it."""
    return [
        channel
        for end, time in ((0, clip.start), (-1, clip.end))
        for channel in [channel for channel in channels if channel.source.times[end] == time][:1]
    ]


def _keep_range(clip: GltfClip) -> None:
    """A clip lasts until its last key, so one constant may need a second."""
    kept = [channel for channel in clip.channels if channel.result]
    if kept and max(channel.result.times[-1] for channel in kept) < clip.end:
        channel = _anchors(clip, kept)[-1]
        times = np.unique([channel.result.times[0], clip.end])
        channel.result = replace(channel.result.only(np.zeros(2, np.intp)), times=times)
