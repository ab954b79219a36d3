"""`load`: a saved comparison, or the folder of a study."""

from pathlib import Path
from typing import TYPE_CHECKING

from clsebayes import limits
from clsebayes.errors import DataError
from clsebayes.reporting.output import PathName
from clsebayes.studies import store
from clsebayes.studies.records import Collection
from clsebayes.studies.result import Study, as_study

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
    layout = header["layout"]
    try:
        sizes = len(layout.scenarios) * len(layout.methods) * len(layout.parameters)
        if not 0 < sizes * header["replicates"] <= limits.STUDY_RESULTS:
            raise ValueError("its size is out of range")
        collection = Collection(layout, range(header["replicates"]))
        store.read_parts(folder, collection)
        return as_study(collection)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{folder / store.HEADER} is damaged ({error!s:.200}). Copy it again from its source."
        ) from error
