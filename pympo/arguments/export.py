"""The arguments of `export`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pympo.arguments.base import PATH, REQUIRED, SWITCH, Arguments, argument, one_of
from pympo.arguments.shared import Model, model_argument, progress_argument
from pympo.system.progress import Progress


@dataclass(frozen=True)
class ExportArguments(Arguments):
    model: Model = model_argument(
        "A live model, which is left unchanged, or anything that `pympo.load` opens."
    )
    path: Any = argument("The file or folder to write.", PATH, REQUIRED, required=True)
    format: str = argument(
        "onnx is a folder that onnxruntime runs, at the model's small size, and is checked against "
        "the model. For a Hugging Face model, hf-compact is as small and opens in transformers "
        "with trust_remote_code=True, hf is a dense folder, and lora is a shared adapter alone, "
        "for PEFT. For a PicoGPT, picogpt is PicoGPT.jl's dense checkpoint, mpo keeps the cores "
        "for PicoMPO.jl, and npz is for NumPy. All but lora merge an adapter, though the first "
        "two keep it beside a compressed weight.",
        one_of("onnx", "hf-compact", "hf", "lora", "picogpt", "mpo", "npz"),
        REQUIRED,
        required=True,
    )
    _: KW_ONLY
    tokenizer: Any = argument(
        "It is written beside a Hugging Face model. By default it is the one in the folder that "
        "the model was loaded from.",
        has_flag=False,
    )
    overwrite: bool = argument("Replace what pympo has written at `path`.", SWITCH, False)
    progress: Progress = progress_argument()
