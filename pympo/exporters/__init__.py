"""Writing models for programs that do not have pympo: ONNX, hf-compact and LoRA."""
