"""Programs and files made with any release keep working."""

import json

import equinox as eqx
import jax.numpy as jnp
import pytest

from ..helpers import close
from . import surface

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(surface.FOLDER.glob("*/surface.json"))
}


def recorded(kind):
    return [(release, name) for release, found in RELEASES.items() for name in found.get(kind, ())]


def loaded_whole(release, name, like):
    with (surface.FOLDER / release / f"{name}.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, like)
        assert file.read() == b""
    return loaded


def accepts_old_calls(old, new):
    def positional(arguments):
        return [a.rstrip("=") for a in arguments if not a.startswith("*")]

    def optional(arguments):
        return {a.strip("*="): a.endswith("=") for a in arguments}

    before, after = optional(old), optional(new)
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and before.keys() <= after.keys()
        and all(after[name] or before.get(name) is False for name in after)
    )


@pytest.mark.parametrize("new", ["b a= *c=", "a b *c=", "a b=", "a *b= *c=", "a b= *c= *d"])
def test_the_check_sees_a_break(new):
    old = "a b= *c=".split()
    assert accepts_old_calls(old, "a b= c= *d=".split()) and not accepts_old_calls(old, new.split())


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_remain(release):
    present, released = surface.names(), RELEASES[release]["names"]
    assert released.keys() - present.keys() == set()
    assert [
        name for name, old in released.items() if not accepts_old_calls(old.split(), present[name])
    ] == []


@pytest.mark.parametrize(("release", "command"), recorded("flags"))
def test_flags_remain(release, command):
    assert set(RELEASES[release]["flags"][command]) <= set(surface.flags(command))


@pytest.mark.parametrize(("release", "solver"), recorded("values"))
def test_a_saved_layer_loads_whole_and_gives_the_same_value(release, solver):
    loaded = loaded_whole(release, f"layer_{solver}", surface.layer(solver, seed=1))
    close(loaded(jnp.array(surface.INPUT, jnp.float32)), RELEASES[release]["values"][solver], 1e-4)


@pytest.mark.parametrize(("release", "solver"), recorded("steppers"))
def test_a_saved_stepper_state_loads_whole_and_goes_on(release, solver):
    loaded = loaded_whole(release, f"stepper_{solver}", surface.stepped(solver, 0))
    saved, following = RELEASES[release]["steppers"][solver]
    close(loaded.value, saved, 0)
    assert loaded.steps == 5
    close(surface.stepped(solver, 1, loaded).value, following, 1e-4)


@pytest.mark.parametrize("path", sorted(surface.FOLDER.glob("*/traffic.json")))
def test_the_traffic_json_keeps_its_fields(path, tmp_path):
    surface.write_traffic(tmp_path / "now.json")
    old, new = (json.loads(p.read_text("utf-8")) for p in (path, tmp_path / "now.json"))
    assert new["version"] == old["version"]
    pairs = zip(*([d["user"], d["system"], *d["links"]] for d in (old, new)), strict=True)
    for before, after in pairs:
        assert before.pop("status", None) == after.get("status")
        assert {key: after[key] for key in before} == pytest.approx(before, rel=1e-3, abs=1e-3)
