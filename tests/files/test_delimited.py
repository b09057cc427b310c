import csv


def test_a_long_cell(load):
    before = csv.field_size_limit()
    assert load('id,note\n1,"' + "word " * 30_000 + '"\n2,b\n').id.tolist() == [1, 2]
    assert csv.field_size_limit() == before
