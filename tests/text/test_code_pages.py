import re
from pathlib import Path

import pytest

from pympo import InputError
from pympo.text.corpus import read_corpus

WESTERN = [
    "café",
    "It’s 5 °C — “cold”… £3, €4½, 10 µm², Acme™ ©",
    "Où est l’hôtel ? Çà et là, un cœur naïf.",
    "„Größere Übungen“ für Mädchen",
    "¿Qué pasó, señor? ¡El 1º!",
    "As informações não são úteis à mãe.",
    "Þú ert góður, það er þýðing.",
    "Hyvää päivää, söimme jäätelöä.",
    "Søren and Zoë ate crème brûlée in São Paulo with Jürgen.",
]
OTHERS = [
    ("gbk", "今天下午我们去图书馆看书，然后回家吃饭。"),
    ("big5", "今天下午我們去圖書館看書，然後回家吃飯。"),
    ("shift_jis", "きょうは雨がふっているので、家で本を読みます。"),
    ("euc_jp", "きょうは雨がふっているので、家で本を読みます。"),
    ("iso2022_jp", "きょうは雨がふっているので、家で本を読みます。"),
    ("euc_kr", "오늘은 비가 와서 집에서 책을 읽고 있습니다."),
    ("cp1251", "Вечером пошёл дождь, и мы остались дома читать книгу."),
    ("koi8_r", "Вечером пошёл дождь, и мы остались дома читать книгу."),
    ("cp1253", "Το βράδυ έβρεχε και μείναμε στο σπίτι για να διαβάσουμε."),
    ("cp1255", "בערב ירד גשם ואנחנו נשארנו בבית לקרוא ספר."),
    ("cp1250", "Wieczorem padał deszcz, więc zostaliśmy w domu z książką."),
    ("cp1250", "Večer pršelo, a tak jsme zůstali doma a četli tři knížky."),
    ("cp1250", "Este esett az eső, ezért otthon ültünk és könyvet olvastunk a tűznél."),
    ("cp1254", "Akşam yağmur yağdı, bu yüzden evde kalıp üç kitap okuduk."),
    ("cp1257", "Vakare lijo, todėl likome namuose ir skaitėme šią knygą."),
    ("mac_roman", "Le café était fermé, et nous sommes restés à la fenêtre."),
]


def read(data, encoding=None):
    Path("text").write_bytes(data)
    return b"".join(read_corpus("text", encoding).pieces).decode()


@pytest.mark.parametrize("text", WESTERN)
def test_windows_1252_is_read_however_short(text):
    assert read(text.encode("cp1252")) == text


@pytest.mark.parametrize(("encoding", "line"), OTHERS)
@pytest.mark.parametrize("lines", [1, 40])
def test_another_code_page_is_refused_with_one_that_reads_it(encoding, line, lines):
    text = f"{line}\n" * lines
    with pytest.raises(InputError, match="likely to need") as refusal:
        read(text.encode(encoding))
    advice = re.search(r"need encoding='(\S+)'(?: \(or (.*?)\))?", str(refusal.value))
    suggested = [advice[1], *(advice[2] or "").split(" or ")]
    assert text in [text.encode(encoding).decode(name, "replace") for name in suggested if name]


@pytest.mark.parametrize(("encoding", "word"), [("gbk", "你好"), ("cp1251", "да")])
@pytest.mark.parametrize("before", ["", "plain text\n" * 30_000], ids=["alone", "far in"])
def test_one_word_of_another_script_is_enough(encoding, word, before):
    with pytest.raises(InputError, match="encoding"):
        read((before + word).encode(encoding))


def test_a_stated_encoding_is_not_doubted():
    assert read("äöü éèê".encode("cp1252"), "windows-1252") == "äöü éèê"
