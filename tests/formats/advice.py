"""Follow the options that a refusal or a notice offers, as a user would."""

import ast
import re
import warnings

import pytest

from lrnr_jax import DataWarning, read

_OPTION = re.compile(r"`(\w+)`=('[^']*'|-?\d[\d.e+]*(?<!\.))")


def offers(message):
    """The keyword arguments of each reading in a message."""
    found = [_OPTION.findall(part) for part in str(message).split("; or ")]
    return [{key: ast.literal_eval(value) for key, value in pairs} for pairs in found if pairs]


def noticed(path, **options):
    """The data, and the text of all its notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        data = read(path, **options)
    assert all(warning.category is DataWarning for warning in caught)
    return data, "\n".join(str(warning.message) for warning in caught)


def followed(path, **options):
    """The data under each reading that the refusal of `path` offers."""
    with pytest.raises(ValueError, match="Set `") as refusal:
        read(path, **options)
    return [noticed(path, **options | offer)[0] for offer in offers(refusal.value)]
