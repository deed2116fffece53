"""F-curves and actions: finding them, their keys as arrays, writing them, and kept originals."""
