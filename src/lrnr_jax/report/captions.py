"""What to look for in each figure, in the order that the page shows them."""

import re
from typing import NamedTuple


class Caption(NamedTuple):
    """A figure's heading, and what to look for in it."""

    heading: str
    text: str


_PROFILES = Caption(
    "The model beside the data",
    "The thin blue model should lie on the grey data. Look at the zoom on the steepest front: a "
    "good model keeps it sharp and in place, where interpolation tends to leave two smaller steps.",
)
_PLANES = Caption(
    "The model beside the data",
    "The first two columns should look alike. In the third, thin stripes along a front mean that "
    "it is slightly misplaced, and the shape of a whole wave means that it was missed; mind the "
    "colour bar, whose pointed ends mean that a few cells lie beyond it. "
    "Grey is outside the data, and thin boxes are refined patches.",
)
_ANOTHER_FIELD = Caption(
    "Another field",
    "Read it like the first. An error with the shape of the data means that this field was missed. "
    "In a depth, a box of large errors is a refined patch whose bed no training frame had.",
)
_BY_STEM = {
    "prediction": _PLANES,
    "animation": Caption(
        "Through time",
        "Watch for times at which the error flares up: those need more frames, or longer training. "
        "If few frames were withheld it shows the training frames, which flatter the model.",
    ),
    "prediction_": _ANOTHER_FIELD,
    "error_map": Caption(
        "Where and when it errs",
        "The data is above, and the error below. Thin bright lines along the fronts are normal. A "
        "bright band across all x marks a time that needs more frames.",
    ),
    "history": Caption(
        "Training",
        "The misfit should fall throughout, and fastest as the rate runs out. If it stays near "
        "1, the network has learnt nothing; spikes mean that the learning rate is too high.",
    ),
    "coefficients": Caption(
        "The coefficients",
        "These carry all of the network's change in time. Smooth curves can be trusted between the "
        "frames; wiggles as short as the gap between two frames cannot.",
    ),
    "hypermodes": Caption(
        "Hypermodes",
        "The faster the singular values fall, the fewer numbers describe the motion. Modes count "
        "from 0, here, in the viewer and in Python.",
    ),
    "hypermode_errors": Caption(
        "How many modes matter",
        "Where the curve meets the dashed line, that many modes do nearly as well as all of them.",
    ),
    "polynomials": Caption(
        "How smooth the modes are",
        "A steep fall means that a polynomial of low degree could stand in for the hypernetwork.",
    ),
    "tangents_in_time": Caption(
        "What the first two modes do",
        "Compare the dashed lines with the solid ones. A mode that shifts a front the same way at "
        "every time has captured that wave's motion.",
    ),
    "tangents": Caption(
        "What each mode does",
        "Look for modes that move one wave and leave the others in place.",
    ),
    "extrapolation": Caption(
        "One mode running on alone",
        "Each column lets one mode run back or on in time while the others stand still. Fronts "
        "that move and stay sharp show that the mode is a motion, and not a fade.",
    ),
    "fastlrnr": Caption(
        "Compression to gauges",
        "On the left, the dashed FastLRNR should lie on the network's curves. On the right, the "
        "sooner the error falls below the tolerance, the more there is to gain by compressing.",
    ),
    "outside": Caption(
        "Outside the domain",
        "The dashed box is the data's domain. See how far beyond it the model still beats the "
        "value at the edge.",
    ),
}


def caption_of(stem: str, dimension: int) -> Caption | None:
    """The caption of one of our figures, by its file's stem."""
    if stem == "prediction" and dimension == 1:
        return _PROFILES
    return _BY_STEM.get(_kind(stem))


def place_of(stem: str) -> tuple[int, str]:
    """A key that sorts figures as the page shows them; those that are not ours come last."""
    kinds = list(_BY_STEM)
    return kinds.index(_kind(stem)) if _kind(stem) in kinds else len(kinds), stem


def _kind(stem: str) -> str:
    return re.sub(r"(?<=^prediction_)\d+$", "", stem)
