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
        is_bone_chosen = not self.bones or (bool(place.bone) and matches(place.bone, self.bones))
        return is_bone_chosen and matches(place.owner, self.objects)


def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return not patterns or any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
