"""Boards, layouts and YAML files, as people really save them."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qbeta_torch import InputError
from qbeta_torch.config.settings import from_file
from qbeta_torch.domains.layouts import parse_layout, read_layout
from qbeta_torch.domains.pinball.board import parse_board, read_board
from qbeta_torch.domains.rooms import parse_rooms

BOARD = ["ball 0.02", "target 0.9 0.2 0.04", "start 0.2 0.9", "polygon 0.4 0.4 0.6 0.4 0.5 0.6"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@st.composite
def saved(draw, lines, recase=(str, str.upper, str.title, str.lower)):
    """The bytes of `lines` after an editor and a person have had their way."""
    text = []
    for line in draw(lines):
        text += draw(st.lists(st.sampled_from(["", "  ", "# café", "\t# note"]), max_size=2))
        line = draw(st.sampled_from(recase))(line).replace(" ", draw(st.sampled_from([" ", "\t"])))
        text.append(line + draw(st.sampled_from(["", "  ", "\t", " # why"])))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    return (newline.join(text) + newline * draw(st.booleans())).encode(
        draw(st.sampled_from(ENCODINGS))
    )


def board_from(content):
    Path("b.cfg").write_bytes(content)
    return parse_board(read_board("b.cfg"), "b.cfg")


def layout_from(content):
    Path("l.txt").write_bytes(content)
    return parse_layout(read_layout("l.txt"), "l.txt")


@given(saved(st.permutations(BOARD)))
def test_boards_read_the_same(content):
    board = board_from(content)
    assert board.ball_radius == 0.02
    assert board.hole.tolist() == [0.9, 0.2, 0.04]
    assert board.starts.tolist() == [[0.2, 0.9]]
    assert np.array_equal(board.polygons, [[[0.4, 0.4], [0.6, 0.4], [0.5, 0.6]]])


@given(st.data(), st.integers(1, 5), st.integers(2, 6))
def test_layouts_read_the_same(data, height, width):
    rest = data.draw(st.text(".CG", min_size=height * width - 2, max_size=height * width - 2))
    cells = np.reshape(data.draw(st.permutations("SG" + rest)), (height, width))
    content = data.draw(saved(st.just(["".join(row) for row in cells])))
    assert np.array_equal(layout_from(content), cells)


@given(saved(st.just(["beta: 0.5", "steps: 6e5", "learner:", "  window: 4", "resume: false"])))
def test_yaml_reads_the_same(content):
    Path("s.yaml").write_bytes(content)
    expected = {"beta": 0.5, "steps": 600_000, "learner": {"window": 4}, "resume": False}
    assert from_file("s.yaml") == expected


@pytest.mark.parametrize("read", [board_from, layout_from])
@given(
    content=st.binary(max_size=80) | st.text("ballstrgeSGC.,#-019 \n", max_size=80).map(str.encode)
)
def test_any_other_content_is_read_or_refused_by_name(read, content):
    try:
        read(content)
    except InputError as error:
        message = str(error)
    else:
        return
    assert message.startswith(("b.cfg", "l.txt"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("start 0.5 0.5", "start (0.5, 0.5) is inside an obstacle"),
        ("landmark 1.5 0.5", "landmark (1.5, 0.5) is off the board"),
        ("polygon 0 0 1 0 1 1 0", "an odd number of coordinates"),
        ("polygon 0 0 1 0", "4 numbers"),
        ("start 0,1 0,1", "decimal comma"),
        ("start nan 0.1", "'nan' is not a number"),
        ("ball 0.01", "a second ball line"),
        ("poligon 0 0 1 0 1 1", "Did you mean polygon?"),
        ("polygon" + " 0.1 0.1" * 10_000, "over the limit of 10,000 edges"),
    ],
    ids=lambda text: text[:20],
)
def test_board_errors_give_file_and_line(line, message):
    with pytest.raises(InputError, match=r"b\.cfg, line 5: .*" + re.escape(message)):
        board_from("\n".join([*BOARD, line]).encode())


def test_a_board_needs_a_target():
    with pytest.raises(InputError, match=r"b\.cfg.*no 'target"):
        board_from(b"ball 0.02\nstart 0.1 0.1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S.G\n\n..", "line 3: 2 cells, but the first row has 3"),
        ("S..\n...", "no goal"),
        ("G..", "no start"),
        ("S.G\nS..", "line 2: a second start"),
        ("S.G\n.X.", "line 2: unknown cell 'X'"),
        ("S.G\n#..", "line 2: '#' is not a cell"),
        ("SG" + "." * 40_000, "over the limit of 40,000 cells"),
    ],
    ids=lambda text: text[:20],
)
def test_layout_errors_give_file_and_line(text, message):
    with pytest.raises(InputError, match=r"l\.txt.*" + re.escape(message)):
        layout_from(text.encode())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta: 1\nzeta: [0,\n", "line 3"),
        ("beta: 1\nbeta: 0", "duplicate key beta"),
        ("- beta", "holds no settings"),
        ("beta=1 zeta=0", "holds no settings"),
        ("", "holds no settings"),
    ],
)
def test_yaml_errors_name_the_file(text, message):
    Path("s.yaml").write_text(text)
    with pytest.raises(InputError, match=r"s\.yaml.*" + message):
        from_file("s.yaml")


def test_a_row_with_spaces_between_its_cells_is_never_a_comment():
    assert parse_rooms("# two rows\n# S . #\n# . G #  # the goal", "r").shape == (2, 4)
    with pytest.raises(InputError, match="line 2: unknown cell 'o'"):
        parse_rooms("# S . #\n# . o #", "r")
    with pytest.raises(InputError, match="line 2: '#' is not a cell"):
        parse_layout("S . . G\n# . . #", "r")
