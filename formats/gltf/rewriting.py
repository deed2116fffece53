"""glTF in, glTF out: only the animations' data changes. Needs no Blender."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ...core.progress import Work
from ...core.report import Notes
from ..clips import Request
from ..errors import FileError, well_formed
from ..reducing import Reduced, fit_clips, settings_for_files, summarise_clips
from .animations import Channel, GltfClip, is_constant
from .document import Document, Entry
from .packing import Packer
from .resting import near_rest
from .samplers import CUBIC, WEIGHTS, Sampler, check_readable, frame_rate_of
from .skeleton import KINDS, Skeleton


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
