import pytest

from aoi_testbed.inputs.settings import gather_settings
from shared.config.scenario import Scenario
from shared.errors import InputError
from support.inputs import load_scenario

CLEAN = '# μ\nsources = 2\nmu = [0.8, 0.75, 0.5]\npolicy = "dl-ts-aa"\nslots = 20000\n'
EXPECTED = Scenario(sources=2, mu=(0.8, 0.75, 0.5), policy=("dl-ts-aa",), slots=20_000)


@pytest.fixture
def load(tmp_path):
    def load(content, **flags):
        path = tmp_path / "scenario.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path, flags)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1253")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r")),
        *(CLEAN.replace("dl-ts-aa", name) for name in ("DL-TS-AA", "DLTS_AA", " dl ts aa")),
        *(CLEAN.replace("20000", slots) for slots in ("20_000", "2e4", '"20,000"', "20000.0")),
        *(
            CLEAN.replace("[0.8, 0.75, 0.5]", f'"{mu}"')
            for mu in ("0.8, 0.75 , .5", "0.8 0.75 0.5", "0,8;0,75; 0,5", "80%,75%,50%")
        ),
        CLEAN.replace("sources", "Sources"),
        f"```toml\n{CLEAN}```\n",
    ],
)
def test_files_as_people_save_them_read_like_clean_ones(load, content):
    assert load(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("sorces = 2", "did you mean sources?"),
        ("[[impairments]]\ndelay = 2", "did you mean delay_ms?"),
        ("[impairments]\nloss = 0.1", "[[impairments]]"),
        ('mu = "80,75,70"', "for 80% write 0.8"),
        ("mu = [0,8, 0,75]", "decimal comma"),
        ("mu = [0.5, nan, 0.5]", "'nan' is not a number"),
        ('mu = "0.5,,0.4,0.3"', "empty entry"),
        ("mu = [true, 0.5, 0.5]", "not a number"),
        ("slots = 20.000", "fraction or thousands"),
        ("slots = 2.5", "not a whole number"),
        ("slots = 1e999999", "too large"),
        ("slots = 2e9", "limit, 1,000,000,000"),
        ("sources = 1025", "limit, 1,024"),
        (f"mu = {[0.5] * 257}", "limit of 256"),
        ("seed = -1", "least allowed, 0"),
        ('policy = ["dlf", "dlh"]', "2 names for 3 sources"),
        ("policy = dlf", "not valid TOML"),
        ("slot_ms = 1\nslot-ms = 2", "twice"),
        ("runs = 5", "aoi-testbed sweep"),
        ('link = "1:2"', "--k7"),
        ("external = 4", "more than the 3 sources"),
        ("mu_changes = [{slot = 5, mu = [1]}]", "1 values, not 5"),
        (
            "impairments = [{loss = 0.1}, {source = 2, loss = 0.2}]",
            "two impairments cover source 2",
        ),
        ('external = 1\nfaults = [{slot = 1, source = 3, action = "kill"}]', "outside device"),
        pytest.param("#" * 8_000_001, "larger than the limit", id="huge"),
        pytest.param("mu = " + "[" * 5000, "nested", id="deep"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_the_cause(load, content, cause):
    with pytest.raises(InputError) as raised:
        load(content)
    assert cause in str(raised.value) and "\n" not in str(raised.value)


def test_flags_beat_the_environment_which_beats_the_file(load, monkeypatch):
    for key, value in {"AOI_SLOTS": "7", "AOI_SEED": "8", "AOI_SOURCES": ""}.items():
        monkeypatch.setenv(key, value)
    scenario = load(CLEAN, seed="9", policy=None)
    assert (scenario.sources, scenario.slots, scenario.seed) == (2, 7, 9)


def test_a_flag_that_sets_the_channels_another_way_replaces_the_files(tmp_path):
    (path := tmp_path / "sweep.toml").write_text('k7 = "trace"\nlink = "1:2"\nruns = 3')
    assert gather_settings(path, {"delta": "0.1"}, for_sweep=True) == {"runs": 3, "delta": "0.1"}
