import pytest

from sixfs.desktop import dialog


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("zenity", "--no-markup\n--title=sixfs\n--text=-<b>50%\\\\x0aBYE"),
        ("kdialog", "<p>-&lt;b&gt;50%\\\\x0aBYE</p>"),
        ("notify_send", "--\nsixfs\n-&lt;b&gt;50%\\\\x0aBYE"),
        ("pinentry", "SETDESC -%3Cb%3E50%25%5Cx0aBYE\nMESSAGE"),
        ("xmessage", "-\n-<b>50%\\x0aBYE"),
    ],
)
def test_a_name_in_an_error_stays_text_in_every_dialog(program, expected, programs):
    got = programs(**{program: "echo OK"})
    dialog.show_error("-<b>50%\nBYE")
    assert expected in got()[program.replace("_", "-")]


def test_an_error_is_shown_once_by_the_first_program_that_works(programs):
    got = programs(notify_send="exit 1", pinentry="echo OK", xmessage="exit 0")
    dialog.show_error("failed")
    assert set(got()) == {"notify-send", "pinentry"}


def test_with_no_display_no_dialog_is_tried(programs, monkeypatch):
    got = programs(zenity="exit 0")
    monkeypatch.delenv("WAYLAND_DISPLAY")
    dialog.show_error("failed")
    assert got() == {}
