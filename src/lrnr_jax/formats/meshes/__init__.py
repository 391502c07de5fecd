"""Meshes, read by VTK in the worker process, where a crash does no harm.

`kinds` and `reader` run in the user's process, and never import VTK. They call the functions of
`requests`, which run in the worker with the other modules. There, the message of a `DataError` or
a notice is the rest of a sentence, which `reader` begins with the frame's name.
"""
