from voltvar.scenario.file import input_paths, load_scenario


def test_every_key_that_names_a_file_is_relative_to_the_scenario(scenario, tmp_path):
    path = scenario(
        ders__table="ders.csv",
        profiles={"pv": "pv.csv", "pv_map": "a.csv", "load": "load.csv", "load_map": "b.csv"},
        control__law="law.py:Law",
        curve__settings="synthetic",
        forecast={"model": "file", "path": "forecast.csv"},
    )
    names = ["small.dss", "ders.csv", "pv.csv", "a.csv", "load.csv", "b.csv", "law.py"]
    names += ["synthetic", "forecast.csv"]
    assert set(input_paths(load_scenario(path))) == {tmp_path.resolve() / name for name in names}


def test_words_and_numbers_are_not_taken_for_files(scenario):
    study = load_scenario(scenario(profiles__pv="feeder", profiles__load="0.5"))
    assert (study.profiles.pv, study.profiles.load) == ("feeder", 0.5)
    assert [path.name for path in input_paths(study)] == ["small.dss"]
