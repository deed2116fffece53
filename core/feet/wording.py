"""What Lock Feet tells the user."""

from collections import Counter

from ..report import Footfall, Notes
from .locking import Footing

NO_LEGS = "no feet were locked (nothing in scope is a take of a rig with legs)"
NO_CONTACTS = "no feet were locked (no contact was found on the chosen frames, or no whole leg is chosen)"
SKIDS = "left sliding (it looks like a skid; to hold it, select its keys and set Contacts to Whole Range)"
LOOSE = "still sliding (the leg cannot reach, the hips are not chosen, or there are too few keys)"


def describe_footings(footings: list[Footing], notes: Notes) -> None:
    footfalls = [footfall for footing in footings for footfall in footing.footfalls(footing.positions)]
    counts = Counter(str(footfall.place) for footfall in footfalls if not footfall.is_skid)
    if counts:
        total, feet = counts.total(), ", ".join(f"{count:,} of {name}" for name, count in counts.items())
        notes.remarks.append(f"Locked {total:,} contact{'s' * (total != 1)}: {feet}")
    else:
        notes.add(NO_CONTACTS if footings else NO_LEGS)
    if any(footing.gait.ground.any() for footing in footings):
        notes.remarks.append("The take is on the spot, so planted feet move with the ground")
    for skid in (footfall for footfall in footfalls if footfall.is_skid):
        notes.add(SKIDS, str(skid), size=skid.slide)


def describe_loose(footfalls: list[Footfall], notes: Notes) -> None:
    for footfall in footfalls:
        if not footfall.is_skid and not footfall.is_held:
            notes.add(LOOSE, str(footfall), size=footfall.slide)
