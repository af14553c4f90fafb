"""Write a file of saved objects, with the answers that the writing release gave for them.

    PYTHONPATH=<a checkout of that release>:tests python tests/saved/write.py memory|dask <file>

format-1-memory and format-1-dask come from commit 6bca058. Write under pandas 2 where the extras allow, since pandas
reads older pickles and not newer ones. Once its format is released, a file is never written again.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import pandas as pd

import saved_objects

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.options.future.infer_string = False
    objects = {"memory": saved_objects.in_memory, "dask": saved_objects.on_dask}[sys.argv[1]]()
    files = {name: pickle.dumps(saved, 4) for name, saved in objects.items()}
    answers = {name: saved_objects.answers(pickle.loads(file)) for name, file in files.items()}
    Path(sys.argv[2]).write_bytes(
        lzma.compress(pickle.dumps({name: (files[name], answers[name]) for name in files}, 4))
    )
