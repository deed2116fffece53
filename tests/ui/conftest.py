"""The bpy module has editors and real layouts, though no window shows them."""

import bpy
import numpy as np
import pytest

from support.scenes import add_chain, animate_bones


@pytest.fixture
def editor(empty_scene):
    """Puts the test inside an area, which starts as a Graph Editor."""
    area = next(area for area in bpy.context.screen.areas if area.type == "VIEW_3D")
    area.type = "GRAPH_EDITOR"
    area.spaces.active.dopesheet.show_only_selected = False
    with bpy.context.temp_override(area=area):
        yield area


@pytest.fixture
def rig(empty_scene):
    rig = add_chain()
    animate_bones(rig, np.arange(1, 61))
    return rig
