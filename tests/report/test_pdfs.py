from pathlib import Path

import matplotlib.pyplot as plt
from fontTools.ttLib import TTFont
from matplotlib import font_manager

from ocp.report.pdfs import PdfWriter


def test_a_font_that_the_user_has_added_is_kept(tmp_path, monkeypatch, capfd):
    font = TTFont(Path(font_manager.findfont("DejaVu Serif")))
    for record in font["name"].names:
        if record.nameID in (1, 4, 6, 16):
            record.string = "OwnFace"
    font.save(tmp_path / "own.ttf")
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    font_manager.fontManager.addfont(tmp_path / "own.ttf")
    with plt.rc_context({"font.family": "OwnFace"}), PdfWriter() as writer:
        writer.add(plt.figure().suptitle("Cases").figure, tmp_path / "figure.pdf")
    assert b"OwnFace" in (tmp_path / "figure.pdf").read_bytes()
    assert not capfd.readouterr().err
