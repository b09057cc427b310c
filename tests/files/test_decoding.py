import pytest

from jaxcausal.errors import DataWarning


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Zürich"), ("cp1251", "Городская больница номер один")]
)
def test_a_code_page_is_guessed_aloud(load, encoding, word):
    raw = f"site,y\n{word},1\n{word},2\n".encode(encoding)
    with pytest.warns(DataWarning, match=f'encoding="{encoding}"'):
        assert load(raw).site[0] == word
    assert load(raw, encoding=encoding).site[0] == word


def test_a_guessed_code_page_shows_the_words_that_could_be_wrong(load):
    with pytest.warns(DataWarning, match="£ódŸ"):
        load("id,city\n1,Kraków\n2,Łódź\n".encode("cp1250"))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "gb18030"]
)
def test_a_byte_order_mark_names_the_encoding(load, encoding):
    frame = load("\ufeffsite,y\nKöln,1\n".encode(encoding))
    assert frame.to_dict("list") == {"site": ["Köln"], "y": [1]}
