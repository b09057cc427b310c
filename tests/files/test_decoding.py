import bz2
import io
import lzma
import tarfile

import pytest

from jaxcausal.errors import DataError, DataWarning


def trial(sites, dose="dose"):
    """A small export, in which only the sites and one heading are not ASCII."""
    rows = [f"{i},{site},{40 + i},10" for i, site in enumerate(sites * 2, 1)]
    return "\r\n".join([f"id,site,age,{dose}", *rows, ""])


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        ("cp1250", "Łódź,Kraków,Gdańsk,Poznań,Wrocław,Białystok"),
        ("iso8859-2", "Łódź,Kraków,Gdańsk,Poznań,Wrocław,Białystok"),
        ("cp1250", "Plzeň,České Budějovice,Ústí nad Labem,Třebíč,Havířov,Žďár"),
        ("cp1254", "İstanbul,Muğla,Eskişehir,Diyarbakır,Çanakkale,Şanlıurfa"),  # noqa: RUF001
        ("cp1257", "Šiauliai,Klaipėda,Panevėžys,Marijampolė,Telšiai"),
        ("cp1257", "Rīga,Liepāja,Jēkabpils,Cēsis,Ķekava"),
        ("cp1252", "Zürich,Leeds,York"),
        ("cp1252", "Orléans,Besançon,Nîmes,Genève"),
        ("cp1251", "Москва,Казань,Новосибирск,Самара"),
        ("cp1253", "Αθήνα,Θεσσαλονίκη,Πάτρα,Ηράκλειο"),
        ("cp932", "東京病院,大阪医療センター,京都,札幌"),
        ("gbk", "北京医院,上海,广州,成都"),
        ("cp950", "臺北醫院,高雄,臺中,花蓮"),
        ("cp949", "서울병원,부산,대구,인천"),
    ],
)
def test_a_code_page_is_guessed_aloud(load, encoding, sites):
    sites = sites.split(",")
    raw = trial(sites).encode(encoding)
    with pytest.warns(DataWarning, match="not UTF-8, from line 2.*Confirm it with encoding="):
        assert load(raw).site.tolist() == sites * 2
    assert load(raw, encoding=encoding).site.tolist() == sites * 2


def test_a_few_words_among_many_numbers(load):
    arms = ["Placébo", "Dose réduite", "Dose élevée"] * 100
    rows = [f"{i},{arm},{i / 7},{i / 13}" for i, arm in enumerate(arms)]
    with pytest.warns(DataWarning, match="read as cp1252"):
        assert load("\n".join(["id,bras,âge,décès", *rows]).encode("cp1252")).bras.tolist() == arms


@pytest.mark.parametrize("heading", ["dose (µg)", "temp °C", "cost €"])
def test_a_lone_western_symbol(load, heading):
    with pytest.warns(DataWarning, match="from line 1"):
        assert list(load(trial(["Leeds", "York"], heading).encode("cp1252")))[-1] == heading


def test_the_notice_names_the_guess_and_shows_words_as_they_were_read(load):
    with pytest.warns(DataWarning, match="read as cp1251, which gives 'Новосибирск'.*cp1251"):
        load(trial(["Москва", "Новосибирск"]).encode("cp1251"))


def test_the_mark_of_gb18030_is_no_part_of_the_header(load):
    with pytest.warns(DataWarning, match="gb18030"):
        frame = load(("\ufeff" + trial(["北京医院", "上海", "广州"])).encode("gb18030"))
    assert (frame.id[0], frame.site[0]) == (1, "北京医院")


def test_an_accent_far_into_the_file(load):
    raw = ("id,site\n" + "1,Leeds\n" * 40_000 + "2,Zürich\n").encode("cp1252")
    with pytest.warns(DataWarning, match="from line 40002.*'Zürich'"):
        assert load(raw).site.iloc[-1] == "Zürich"


def test_a_file_that_mixes_encodings_is_refused(load):
    raw = "x,y\né,1\n".encode() + b"\xe9,2\n"
    with pytest.raises(DataError, match=r"Line 3 .* mixes two encodings"):
        load(raw)
    with pytest.raises(DataError, match="Line 3 holds the byte 0xe9"):
        load(raw, encoding="utf-8")


@pytest.mark.parametrize("site", ["é", "東京", "~{<:Ky2;S{~}", "<meta charset=koi8-r> Köln"])
def test_valid_utf8_is_never_guessed_at(load, site):
    assert load(f"id,site\n1,{site}\n").site[0] == site


def test_utf8_padded_with_zero_bytes(load):
    assert load("id,site\n1,Ely\0\0\n2,Hull\0\n").site.tolist() == ["Ely", "Hull"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["\ufeff", ""], ids=["marked", "unmarked"])
@pytest.mark.parametrize("site", ["Hull", "Köln", "Москва"])
def test_unicode_is_recognised(load, encoding, mark, site):
    frame = load(f"{mark}site\ty\r\n{site}\t1\r\n".encode(encoding))
    assert frame.to_dict("list") == {"site": [site], "y": [1]}


def tarred(raw):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        member = tarfile.TarInfo("trial.csv")
        member.size = len(raw)
        tar.addfile(member, io.BytesIO(raw))
    return archive.getvalue()


@pytest.mark.parametrize(
    ("pack", "kind"), [(lzma.compress, "xz"), (bz2.compress, "bzip2"), (tarred, "tar")]
)
def test_a_binary_file_is_named(load, pack, kind):
    with pytest.raises(DataError, match=f"not text .application/x-{kind}"):
        load(pack(trial(["Leeds"]).encode()))
