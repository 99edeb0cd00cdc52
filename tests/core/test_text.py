import pytest

from tailedge.core.storage.text import encoding_of

WESTERN, CHINESE = ["Société", "Gaë Nânä-Loçsödü", "Größe", "€"], ["螺纹", "铁", "沪深300", "ａｂｃ"]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("utf-8", WESTERN + CHINESE), ("utf-16", WESTERN + CHINESE), ("cp1252", WESTERN), ("gbk", CHINESE)],
)
def test_one_short_name_is_enough_to_read_a_file_as_it_was_saved(encoding, names):
    for name in names:
        text = f"time,symbol,close\n2024-03-04 09:01,{name},10.5\n2024-03-04 09:02,{name},10.6\n"
        data = text.encode(encoding)

        assert data.decode(encoding_of(data)) == text
