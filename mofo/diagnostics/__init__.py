"""Every note on a study. Each check yields a sentence if its condition holds."""

from weakref import WeakKeyDictionary

from mofo.diagnostics import studies
from mofo.study import Study

# What a study states that does not take effect. `nets.py` has the checks of a single net.
ON_STUDIES = (
    studies.each_net,
    studies.shared_set_points,
    studies.steps_without_effect,
    studies.profiles_that_do_not_fit,
)

_known: WeakKeyDictionary[Study, list[str]] = WeakKeyDictionary()  # a study never changes


def notes_on_study(study: Study) -> list[str]:
    if study not in _known:
        _known[study] = [note for check in ON_STUDIES for note in check(study)]
    return _known[study]
