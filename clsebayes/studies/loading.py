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

    Parameters
    ----------
    path
        The file of a comparison, or the folder of a study.

    Returns
    -------
    Comparison or Study
        All that was saved. Neither holds a model, so a comparison has no `fits`, and a study cannot
        replay.

    Raises
    ------
    ClseBayesError
        If they are missing, damaged, or from a newer release with a later format.

    Examples
    --------
    >>> import clsebayes as cb
    >>> _ = cb.run_study("galton-watson", {"m": 1.5}, n=10, initial=20, seed=1, out="growth")
    >>> cb.load("growth").replicates.sizes["replicate"]
    1000
    """
    given = Path(path).expanduser()
    folder = given.parent if given.name == store.HEADER else given
    if not folder.is_dir():
        from clsebayes.comparison import result

        return result.load(path)
    header = store.read_header(folder)
    with store.as_damage(folder):
        return as_study(store.read_collection(folder, header))
