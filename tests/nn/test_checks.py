import pytest

import pympo

OTHER_ARGUMENTS = {
    "decompress": (),
    "for_peft": (),
    "free_gauge": (),
    "load_state_dict": ({},),
    "save": ("model.safetensors",),
    "to_network": (),
}


@pytest.mark.parametrize("function", OTHER_ARGUMENTS)
def test_a_name_in_place_of_a_live_model_points_to_load(function):
    with pytest.raises(pympo.InputError, match=r"A str is no model; open it with pympo\.load"):
        getattr(pympo, function)("shakespeare-tiny", *OTHER_ARGUMENTS[function])
