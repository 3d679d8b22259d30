"""The manifest, downloads, the checkpoint format and the bundled files."""
