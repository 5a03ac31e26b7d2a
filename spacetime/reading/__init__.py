"""Case files, tables and meshes."""
