"""Choose curves by name, where there is no selection."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from .take import ChannelPath


@dataclass(frozen=True)
class Patterns:
    """Names with * and ?. Where there are none, every name matches."""

    objects: tuple[str, ...] = ()
    bones: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()

    def choose(self, place: ChannelPath) -> bool:
        return self.choose_bone(place.bone) and matches(place.owner, self.objects)

    def choose_bone(self, bone: str) -> bool:
        """Bone patterns leave out what belongs to no bone, whose name is "", even if one is *."""
        return not self.bones or (bool(bone) and matches(bone, self.bones))


def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return not patterns or any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
