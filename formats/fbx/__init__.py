"""FBX 7 files: their records, their animation, and writing it back."""
