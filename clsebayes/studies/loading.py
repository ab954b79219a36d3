"""`load`: a saved comparison, or the folder of a study."""

from pathlib import Path
from typing import TYPE_CHECKING

from clsebayes.reporting.output import PathName
from clsebayes.studies.result import Study, as_study
from clsebayes.studies.storage import store

if TYPE_CHECKING:
    from clsebayes.comparison.result import Comparison


def load(path: PathName) -> "Comparison | Study":
    """Read the file that `Comparison.save` wrote, or the folder of a study, finished or not.

    No code in them is run, and none is needed.

    Raises
    ------
    ClseBayesError
        If they are missing, damaged, or from a newer release with a later format.
    """
    given = Path(path).expanduser()
    folder = given.parent if given.name == store.HEADER else given
    if not folder.is_dir():
        from clsebayes.comparison import result

        return result.load(path)
    header = store.read_header(folder)
    with store.as_damage(folder):
        return as_study(store.read_collection(folder, header))
