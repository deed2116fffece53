"""The bound on what a viewer sees: skin, faces, driven values, objects and the automatic distance."""

import bpy
import numpy as np
import pytest

from support import looks, scenes, takes
from support.looks import add_shape, add_skin, shown, vertices
from support.running import call, report_of
from support.scenes import count_keys, curves_of, distances, key, wobble

FRAMES = np.arange(1.0, 91)


def moved(read, frames=FRAMES, **settings):
    """How far Simplify moves what `read` gives, and its report."""
    before = shown(read, frames)
    report = report_of(**settings)
    assert report.keys_after < report.keys_before
    return distances(shown(read, frames), before).max(), report


def waving(count=4, **options):
    rig = scenes.add_chain(count, **options)
    scenes.animate_bones(rig, FRAMES, noise=0.0003)
    return rig


def test_a_sword_keeps_the_bound_and_the_report_is_its_distance():
    rig = waving()
    sword = looks.add_points("Sword", [(0, 0, 1.1), (1.5, 0, 1.1), (1.5, 0.05, 1.15)])
    sword.vertex_groups.new(name="b3").add([0, 1, 2], 1, "REPLACE")
    sword.parent = sword.modifiers.new("Armature", "ARMATURE").object = rig
    scenes.select_only(rig)
    before = shown(lambda: vertices(sword), FRAMES)
    sword.hide_viewport = True
    report = report_of(max_distance=0.003)
    assert sword.hide_viewport and not report.notes
    sword.hide_viewport = False
    furthest = distances(shown(lambda: vertices(sword), FRAMES), before).max()
    assert 0.002 < furthest <= report.errors[0].largest + 1e-5 <= 0.00301


@pytest.mark.parametrize("kind", ["blended", "volume", "bendy", "mirrored", "subdivided", "unparented"])
def test_every_vertex_keeps_the_bound(kind):
    rig = waving(mode="QUATERNION")
    skin = add_skin(rig, radius=0.3)
    if kind == "volume":
        skin.modifiers[0].use_deform_preserve_volume = True
    elif kind == "bendy":
        for bone in rig.data.bones:
            bone.bbone_segments = 6
    elif kind == "mirrored":
        for vertex in skin.data.vertices:
            vertex.co.x = 0.4 + abs(vertex.co.x)
        skin.modifiers.new("Mirror", "MIRROR")
        skin.modifiers.move(1, 0)
    elif kind == "subdivided":
        skin.modifiers.new("Subdivision", "SUBSURF")
    elif kind == "unparented":
        skin.parent, skin.location.x = None, 0.5
    furthest, report = moved(lambda: vertices(skin), max_distance=0.002)
    assert 0.001 < furthest <= 0.00201 and not report.notes
    assert all(modifier.show_viewport for modifier in skin.modifiers)
    assert not bpy.data.node_groups and len(bpy.data.scenes) == 1


def test_a_modifier_that_is_not_measured_is_named():
    skin = add_skin(waving())
    skin.modifiers.new("Thickness", "SOLIDIFY")
    assert report_of().notes == ['The skin was measured without this modifier: "Skin" Thickness']


@pytest.mark.matrix
def test_the_fox(shared):
    takes.load(shared / "data/gltf/Fox.glb")
    fox = next(obj for obj in bpy.data.objects if obj.type == "MESH" and obj.modifiers)
    assert moved(lambda: vertices(fox), np.arange(83), max_distance=0.2)[0] <= 0.2002


def test_shape_keys_are_bounded_together():
    face = scenes.add_mesh(size=0.2)
    for seed in range(8):
        values = 0.5 + wobble(FRAMES, seed, 1, noise=0.0005)[0]
        key(add_shape(face, f"s{seed}", (0, 0, 0.05)), "value", FRAMES, values)
    furthest, report = moved(lambda: vertices(face))
    assert furthest <= report.errors[0].largest + 1e-6 and report.errors[0].bound == pytest.approx(0.2 / 600)
    assert report.keys_after < report.keys_before / 3


def test_a_face_on_a_moving_body_keeps_one_bound():
    rig = waving()
    skin = add_skin(rig, per_bone=20)
    key(add_shape(skin, "s", (1, 0, 0)), "value", FRAMES, 0.5 + wobble(FRAMES, 9, 1, noise=0.0005)[0])
    scenes.select_only(rig, skin)
    assert moved(lambda: vertices(skin), max_distance=0.002)[0] <= 0.00201


def test_idle_sliders_get_one_key():
    face, noise = scenes.add_mesh(size=0.2), np.random.default_rng(0).random(len(FRAMES)) * 0.0006
    face["blush"] = face["heat"] = 0.0
    face.id_properties_ui("blush").update(min=0, max=1)
    idle = [
        key(add_shape(face, "tongue", (0, 0, 0.03)), "value", FRAMES, noise),
        key(face, '["blush"]', FRAMES, noise),
    ]
    unlimited = key(face, '["heat"]', FRAMES, 0.001 * wobble(FRAMES)[0])
    call("simplify")
    assert count_keys(idle) <= 4 < len(unlimited.keyframe_points)


@pytest.mark.parametrize("target", ["shape", "light", "dead zone"])
def test_a_control_is_judged_by_what_it_drives(target):
    rig = waving()
    blink = np.clip(4 * wobble(FRAMES, 3)[0] - (1 if target == "dead zone" else 0), -1, 1)
    key(rig.pose.bones["b3"], "location", FRAMES, 0.01 * blink, 1)
    if target == "light":
        holder, name, expression, allowed = (
            bpy.data.lights.new("L", "POINT"),
            "energy",
            "var * 1e5",
            np.ptp(blink) * 5,
        )
        scenes.add_object("Lamp", holder)
    else:
        holder, name, allowed = add_shape(scenes.add_mesh(), "blink", (0, 0, 0.01)), "value", 0.005
        expression = "max(0, var * 100 + 0.1)"
    looks.drive(holder, name, rig, "b3", "LOC_Y", expression)
    scenes.select_only(rig)
    change, report = moved(lambda: getattr(holder, name))
    assert 0 < change <= allowed * 1.001 and not any("left alone (" in note for note in report.notes)
    assert len(curves_of(rig)[0].keyframe_points) < 20  # the other curves are held no tighter


def test_an_objects_corners_and_children_count():
    pivot = scenes.add_object("Pivot")
    seat = scenes.add_mesh(size=2)
    seat.parent, seat.location.x = pivot, 50
    key(pivot, "rotation_euler", FRAMES, wobble(FRAMES))
    scenes.select_only(pivot)
    furthest, report = moved(lambda: vertices(seat), max_distance=0.02)
    assert 0.005 < furthest <= 0.02 and report.errors[0].largest == pytest.approx(furthest, rel=0.01)


def test_an_empty_keeps_its_scale():
    curves = key(scenes.add_object(), "scale", FRAMES, 1 + wobble(FRAMES))
    before = scenes.sample(curves, FRAMES)
    call("simplify")
    assert np.abs(scenes.sample(curves, FRAMES) / before - 1).max() <= 0.005 and count_keys(curves) < 90


@pytest.mark.parametrize("fault", ["cut", "bad frame"])
@pytest.mark.parametrize("measure", ["AUTO", "TRANSFORM"])
def test_a_jump_does_not_loosen_the_automatic_distance(fault, measure):
    path = wobble(FRAMES)
    path[0, 45 : 46 if fault == "bad frame" else None] += 100
    key(scenes.add_object(), "location", FRAMES, path)
    assert report_of(measure=measure).errors[0].bound < 1.2 / 600


@pytest.mark.parametrize("helpers", [[(0, -30, 1)], [(0, -3, 1), (0.1, -3, 1)]])
def test_far_helpers_do_not_loosen_it(helpers):
    bones = [
        (f"b{i}", f"b{i - 1}" if i else None, (0, 0, i * 0.45), (0, 0, i * 0.45 + 0.45)) for i in range(4)
    ]
    bones += [(f"aim{i}", None, head, np.add(head, 0.05)) for i, head in enumerate(helpers)]
    scenes.animate_bones(scenes.add_rig(bones), FRAMES)
    assert report_of().errors[0].bound == pytest.approx(0.003)


@pytest.mark.parametrize("skinned", [False, True])
def test_bones_that_import_far_too_long(skinned):
    counts = []
    for factor in (1, 100):
        bones = [
            (f"b{i}", f"b{i - 1}" if i else None, (0, 0, i * 0.45), (0, 0, (i + factor) * 0.45))
            for i in range(4)
        ]
        rig = scenes.add_rig(bones)
        scenes.animate_bones(rig, FRAMES)
        if skinned:
            skin = looks.add_points("Body", [(x, 0, z) for z in np.linspace(0, 1.8, 8) for x in (-0.1, 0.1)])
            for number in range(4):
                skin.vertex_groups.new(name=f"b{number}").add(range(4 * number, 4 * number + 4), 1, "REPLACE")
            skin.parent = skin.modifiers.new("Armature", "ARMATURE").object = rig
            scenes.select_only(rig)
        report = report_of()
        assert report.errors[0].bound == pytest.approx(0.003, rel=0.01) and not report.notes
        counts.append(report.keys_after)
    assert counts[1] == pytest.approx(counts[0], rel=0.05)
