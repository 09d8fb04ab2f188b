import pytest

from smallvessel.algorithms.diffusion.settings import AtlasChoice, DiffusionSettings
from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.options import diffusion
from smallvessel.pipelines.options.parsing import Parser


def settings(*arguments):
    parser = Parser()
    parser.add_argument("--sloppy", action="store_true")
    diffusion.add_arguments(parser)
    return diffusion.settings_from(parser.parse_args(map(str, arguments)))


def test_no_option_gives_the_defaults():
    assert settings() == DiffusionSettings()


def test_the_earlier_tracking_can_be_asked_for():
    assert settings().tracking.method == "multi-tissue"
    assert settings("--tracking", "single-tissue").tracking.method == "single-tissue"


def test_a_given_size_wins_over_sloppy():
    found = settings("--sloppy", "--dwi-resolution", 2.5, "--skip-corrections", "motion")
    assert (found.preprocessing.voxel_mm, found.tracking.seed_spacing_mm) == (2.5, 3)
    assert (found.preprocessing.correct_motion, found.preprocessing.correct_drift) == (False, True)


def test_atlases_follow_aal_and_find_their_tables(tmp_path):
    image, table = (tmp_path / f"tpl-x_atlas-My.Own_dseg.{extension}" for extension in ("nii.gz", "tsv"))
    table.touch()
    assert settings("--atlases", "schaefer-100", "AAL90", image).atlases == (
        AtlasChoice(),
        AtlasChoice("Schaefer100"),
        AtlasChoice("MyOwn", str(image), str(table)),
    )


@pytest.mark.parametrize(
    "arguments",
    [("--atlases", "Desikan"), ("--atlases", "aal90.nii"), ("--density", 15), ("--min-coverage", 85)],
)
def test_wrong_values_are_refused(arguments):
    with pytest.raises(UsageError):
        settings(*arguments)
