from pathlib import Path
from xml.etree import ElementTree

import pytest

import rbrte_mpi as rb
from rbrte_mpi.files.text import read_text

from support.commands import rbrte, run
from support.problems import slab


def test_a_replaced_file_keeps_its_mode_and_its_link(room_model):
    Path("real.csv").touch()
    Path("real.csv").chmod(0o640)
    Path("link.csv").symlink_to("real.csv")
    room_model.predict([2, 1]).save("link.csv")
    assert Path("link.csv").is_symlink() and Path("real.csv").stat().st_mode & 0o777 == 0o640
    assert Path("real.csv").read_text().startswith("s,a,")


def test_control_characters_reach_neither_the_terminal_nor_a_picture():
    said = run(rbrte("check", "homogeneous", "--set", r'title="a\u001b[2Jb"')).stdout
    assert "\x1b" not in said and r"a\x1b[2Jb" in said
    outputs = [{"name": f"n{i}"} for i in range(13)]
    rb.plot(slab({"name": "\x07", "source": 1}, title="\x1b\0", output=outputs), "picture.svg")
    ElementTree.parse("picture.svg")
    assert "only the first 12 of 13 outputs" in Path("picture.svg").read_text()


@pytest.mark.parametrize(
    ("title", "encoding"), [("Защита", "cp1251"), ("遮蔽壁", "shift_jis"), ("Osłona", "cp1250")]
)
def test_an_encoding_that_is_not_read_is_named(title, encoding):
    Path("text").write_bytes(title.encode(encoding))
    with pytest.warns(rb.RbrteWarning, match="its encoding seems to be none of"):
        read_text(Path("text"))
