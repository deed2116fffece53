"""glTF in and out, with animation that follows the specification."""
