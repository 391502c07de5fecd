"""Meshes, read by PyVista in a process of its own.

`kinds`, `reader`, `choice` and `channel` run in the user's process. `server`, `opening`, `nek`,
`assembly` and `measures` run in the other, so that VTK never meets a user's file in this one.
"""
