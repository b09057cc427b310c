import pandas as pd
import pytest


def test_real_levels_are_not_missing(load):
    frame = load("country,therapy,sex,y\nNA,None,F,1\nUS,Drug,F,\n")
    assert frame.iloc[0].tolist() == ["NA", "None", "F", 1]


@pytest.mark.parametrize("content", ['"x","y"\nNA,1\n"US",2\n', "x,y\nNA,NA\nlow,2\nhigh,3\n"])
def test_na_in_text_is_missing_when_the_file_shows_it(load, content):
    assert pd.isna(load(content).x[0])


def test_a_visit_at_which_all_say_yes_is_a_flag_like_the_others(load):
    assert load("on_1,on_2\nY,Y\nY,N\n").to_numpy().tolist() == [[1, 1], [1, 0]]
    assert list(load("on,region\nY,N\nN,N\n")["region"]) == ["N", "N"]
