"""The display of a Selection."""

import pickle

import gee3


def test_names_are_escaped_in_html(fit, visits):
    frame = visits.assign(**{"<b>x</b>": visits["x"]})
    selection = gee3.select(fit("y ~ Q('<b>x</b>') + noise", frame=frame))
    page = selection._repr_html_()
    assert "<b>" not in page and page.count("&lt;b&gt;x&lt;/b&gt;") == 3
    assert "Kept in mean: Q('<b>x</b>')" in repr(selection)


def test_a_long_table_is_cut_and_says_so(full):
    selection = gee3.select(full)
    text = repr(selection)
    assert "all 64 candidates were fitted" in text and "54 more rows are in .table" in text
    assert repr(pickle.loads(pickle.dumps(selection))) == text
