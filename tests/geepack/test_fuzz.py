"""Any text, as an R formula, a subset or a nonlinear formula, gives a model or a DataError."""

import random
import re
import warnings

import pytest

import gee3
from tests.geepack import drawing
from tests.geepack.test_frames import DATA, FROZEN, prepare

COUNT = 300
_WORDS = r"""
    ( ) ( ) [ ] { } , , ~ ! - + * / ^ : :: $ @ % %% %in% %o% = == <- && | ; \ ' " ` # .
    0 1 -1 1e999 1e-999 1.5L 0x1F 007 1_0 2j 99999999999999999999 NA NULL TRUE None '' 'a'
    x y z arm grade ill a b np np.pi x.y .x if in not lambda function Intercept µ ² é
    I( C( Q( c( cut( factor( offset( log( exp( mean( ns( poly( cbind( scale( seq(
    x= levels= labels= [1] () c() SSlogis( np.where(
"""
PIECES = [*_WORDS.split(), "\n", "\0", "\ud800"]
NONLINEAR = [
    "y ~ a * exp(b * x)",
    "log(y) ~ a + b * z^2 / (1 + t)",
    "y ~ np.where(arm == 'a', a, b) + sqrt(Q('dose mg') + 1)",
    "y ~ a + np.maximum(z - b, 0) * center(z)",
    "y ~ SSmicmen(z, a, b)",
]


def mutated(rng, text):
    words = re.findall(r"[\w.]+|\S", text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        place = rng.randrange(len(words) + 1)
        words[place : place + rng.choice([0, 1, 1, 2])] = rng.choices(PIECES, k=rng.randrange(3))
    return rng.choice(["", " "]).join(words)


def outcomes(read, texts):
    """How many texts were read, and the raw errors."""
    count, raw = 0, []
    for text in texts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read(text)
            count += 1
        except gee3.DataError:
            pass
        except Exception as error:
            raw.append((text[:200], repr(error)[:200]))
    return count, raw


def nonlinear(text):
    return gee3.nonlinear_gee(text, "id", DATA, {"a": 1, "b": 1})


def test_r_formulas():
    rng = random.Random(1)
    texts = [mutated(rng, rng.choice(FROZEN["cases"])["formula"]) for _ in range(3 * COUNT)]
    texts += [f"y ~ I({drawing.expression(rng)}) + {drawing.terms(rng)}" for _ in range(COUNT // 3)]
    count, raw = outcomes(prepare, texts)
    assert raw == []
    assert count > COUNT / 3


def test_r_conditions():
    rng = random.Random(2)
    texts = [mutated(rng, f"{drawing.expression(rng, 2)} > z") or "0" for _ in range(COUNT)]
    count, raw = outcomes(lambda text: prepare("y ~ z", subset=text), texts)
    assert raw == []
    assert count > COUNT / 50


def test_nonlinear_formulas():
    rng = random.Random(3)
    count, raw = outcomes(
        nonlinear, [mutated(rng, rng.choice(NONLINEAR)) for _ in range(3 * COUNT)]
    )
    assert raw == []
    assert count > COUNT / 50


@pytest.mark.parametrize("read", [prepare, nonlinear])
@pytest.mark.parametrize("depth", [40, 300, 3000])
def test_long_and_deep_formulas(read, depth):
    right = [
        "(" * depth + "z" + ")" * depth,
        "abs(" * depth + "z" + ")" * depth,
        "-" * depth + "z",
        "z" + "^1" * depth,
        "z" + ".abs()" * depth,
        "z" + " + z" * min(depth, 1000),
    ]
    start = "y ~ a + b * " if read is nonlinear else "y ~ "
    assert outcomes(read, [f"{start}I({text})" for text in right])[1] == []
    assert outcomes(read, [f"{start}{text}" for text in right])[1] == []
