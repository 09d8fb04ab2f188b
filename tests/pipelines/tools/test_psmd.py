import argparse

import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import save_volume
from smallvessel.pipelines.tools import psmd


def run(*arguments):
    parser = argparse.ArgumentParser()
    psmd.add_arguments(parser)
    return psmd.run(parser.parse_args(map(str, arguments)))


@pytest.mark.parametrize(
    ("fa", "md", "size", "cause"),
    [
        (8e-4, 0.3, 20, "not a brain's FA"),
        (0.3, 0.8, 20, "not a brain's MD"),
        (0.3, 8e-4, 40, "--mask"),
        (0.0, 8e-4, 20, "0 ml"),
    ],
)
def test_maps_that_are_not_what_they_claim(tmp_path, fa, md, size, cause):
    maps = {"fa": fa, "md": md}
    files = [
        save_volume(Volume(np.full((size,) * 3, v), np.diag([5, 5, 5, 1])), tmp_path / f"{k}.nii")
        for k, v in maps.items()
    ]
    with pytest.raises(InputError, match=cause):
        run(*files)


@pytest.mark.slow
def test_the_damaged_brain_has_the_higher_psmd(real_data, tmp_path, capsys, broken_promises):
    rows = []
    for name in "AB":
        assert (
            run(
                *(real_data / f"tensor-maps/subject{name}_{kind}.nii.gz" for kind in ("FA", "MD")),
                "-o",
                tmp_path,
            )
            == 0
        )
        rows.append(
            dict(zip(*(line.split("\t") for line in capsys.readouterr().out.splitlines()), strict=True))
        )
    assert 1.5e-4 < float(rows[0]["psmd"]) < 3.5e-4 < float(rows[1]["psmd"]) / 2
    assert [row["quality_flags"] for row in rows] == ["n/a", "n/a"]
    assert not broken_promises("psmd", tmp_path, {"psmd": list(rows[0])})
