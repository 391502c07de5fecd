"""Meshes, read by PyVista in a process of its own.

`kinds`, `reader`, `choice` and `channel` run in the user's process. `server`, `opening`, `nek`,
`completeness`, `assembly` and `measures` run in the other, where a crash of VTK does no harm.
"""
