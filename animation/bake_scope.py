"""Which objects and bones a visual bake works on."""

from bpy.types import Context, Object, Scene

from ..core.checks import CannotRun
from ..core.patterns import Patterns, matches
from .relations import Part, chain_of, constraints_of, has_plain_motion, is_simulated
from .scope import selected_bones, selected_objects, works_on_bones
from .users import played_by


def parts_in_scope(context: Context, scope: str) -> list[Part]:
    if scope == "ALL_ACTIONS":
        return parts_by_name(context.scene, Patterns())
    if works_on_bones(context, scope):
        return [part for rig, bones in selected_bones(context).items() for part in _with_chains(rig, bones)]
    if not selected_objects(context):
        raise CannotRun("No object is selected")
    return [part for obj in selected_objects(context) for part in parts_of(obj)]


def parts_by_name(scene: Scene, patterns: Patterns) -> list[Part]:
    objects = [
        obj
        for obj in scene.objects
        if matches(obj.name, patterns.objects) and (patterns.objects or _moves(obj))
    ]
    if not patterns.bones:
        return [part for obj in objects for part in parts_of(obj)]
    named = {obj: {name for _, name in parts_of(obj)[1:] if matches(name, patterns.bones)} for obj in objects}
    return [part for obj, bones in named.items() if bones for part in _with_chains(obj, bones)]


def _moves(obj: Object) -> bool:
    return bool(played_by(obj) or not has_plain_motion(obj) or is_simulated(obj))


def parts_of(obj: Object) -> list[Part]:
    return [(obj, ""), *((obj, bone.name) for bone in (obj.pose.bones if obj.pose else ()))]


def _with_chains(rig: Object, bones: set[str]) -> list[Part]:
    """An IK chain is baked whole, because its constraint can only be switched off whole."""
    chains = [
        set(chain_of(rig.pose.bones[bone], constraint)) for bone, constraint in constraints_of(rig) if bone
    ]
    while more := [chain for chain in chains if chain & bones and chain - bones]:
        bones = bones.union(*more)
    return [part for part in parts_of(rig) if part[1] in bones]
