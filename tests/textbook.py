"""The entry points, set to the selected model with its own variance, and with no hybrid.

That is the paper's setting, and the one in which closed forms and R's programs give an answer.
"""

import helpers

SETTINGS = {"target": "selected", "robust": False, "hybrid": False}


def _set(function):
    return lambda *arguments, **options: function(*arguments, **SETTINGS | options)


infer, infer_formula = _set(helpers.infer), _set(helpers.infer_formula)
bound, chosen, selected = _set(helpers.bound), _set(helpers.chosen), _set(helpers.selected)
