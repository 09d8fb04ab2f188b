import json
from pathlib import Path

import numpy as np
import pytest

from smallvessel.interfaces.io.files import atomic_path, write_json


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (target := tmp_path / "a.nii.gz").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as partial:
        assert partial.name.endswith(".nii.gz")
        partial.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "earlier"


def test_json_is_strict(tmp_path):
    content = {1: np.array([np.nan, 2]), "path": Path("/é"), "set": {"b", "a"}, "far": np.float32("inf")}
    text = write_json(tmp_path / "new/a.json", content).read_text(encoding="utf-8")
    assert json.loads(text) == {"1": [None, 2], "path": "/é", "set": ["a", "b"], "far": None}
